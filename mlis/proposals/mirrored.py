"""A proposal that also looks the other way."""

import math
from dataclasses import dataclass

import numpy as np

from mlis.proposals.proposal import Proposal


@dataclass(frozen=True)
class Mirrored:
    """Reflects a share of its draws through the origin.

    In many dimensions a search settles on one side of a two-sided event, and no broad Gaussian finds the other.
    """

    inner: Proposal
    share: float = 0.1

    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        return self.inner.sample(count, rng, even) * np.where(rng.random((count, 1)) < self.share, -1, 1)

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        ahead, behind = self.inner.log_ratio(points), self.inner.log_ratio(-points)
        return np.logaddexp(math.log1p(-self.share) + ahead, math.log(self.share) + behind)
