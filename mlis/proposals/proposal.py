"""What a biasing density must do, and the simplest one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from mlis.numerics.streams import sobol

MAX_SOBOL_DIMENSION = 30
"""Beyond this, Sobol points are no more even than random ones in the batches that we draw."""


class Proposal(Protocol):
    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        """Points (count, dimension). With `even` they are a scrambled Sobol set, and so not independent."""

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """log q - log φ: the negative of each point's log-weight."""


def uniforms(count: int, dimension: int, rng: np.random.Generator, even: bool) -> np.ndarray:
    """Points strictly inside the unit cube."""
    leading = min(dimension, MAX_SOBOL_DIMENSION) if even else 0
    independent = rng.random((count, dimension - leading)).clip(min=2.0**-54)
    return np.column_stack([sobol(count, leading, rng), independent]) if leading else independent


@dataclass(frozen=True)
class StandardNormal:
    """The inputs' own law."""

    dimension: int

    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        if even and self.dimension <= MAX_SOBOL_DIMENSION:
            return ndtri(uniforms(count, self.dimension, rng, even))
        return rng.standard_normal((count, self.dimension))

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))
