"""What a surrogate does, and what it learns from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]

_NUDGE = 1e-4


@dataclass(frozen=True)
class Data:
    points: np.ndarray
    values: np.ndarray
    """Finite, and of order 1 over the first design."""
    weights: np.ndarray
    """How much each point matters to the probability."""
    newest: int
    """How many of the last points came in the latest round."""


class Surrogate(Protocol):
    @property
    def error(self) -> float:
        """How far it misses points that it was not fitted to, as a share of the values' spread."""

    @property
    def description(self) -> str: ...

    @property
    def directions(self) -> np.ndarray:
        """(dimension, count): the directions along which it changes most, if it has such."""

    @property
    def hints(self) -> np.ndarray:
        """(count, dimension): points near which it knows that it reaches 0."""

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predicted values, on a scale that keeps their sign, and the likely size of each one's error."""


class Learner(Protocol):
    def fit(self, data: Data, rng: np.random.Generator) -> Surrogate:
        """Called once a round, with all the data so far. It may start from what it found before."""


def predictions(surrogate: Surrogate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors that can be ranked: where the surrogate gives NaN, it is taken to say safe."""
    values, errors = surrogate(points)
    return np.nan_to_num(values, nan=-1e100), np.nan_to_num(errors, nan=1.0)


def gradients(surrogate: Surrogate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, and gradients by finite differences."""
    count, dimension = points.shape
    values = surrogate(points)[0]
    nudged = surrogate((points[:, None] + _NUDGE * np.eye(dimension)).reshape(-1, dimension))[0]
    return values, (nudged.reshape(count, dimension) - values[:, None]) / _NUDGE


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products = first @ second.T
    products *= -2
    products += np.square(second).sum(1)
    products += np.square(first).sum(1)[:, None]
    return np.maximum(products, 0, out=products)
