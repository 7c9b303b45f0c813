"""A weighted sample of bounded size from a stream of weighted points."""

import numpy as np


class Reservoir:
    """Priority sampling (Duffield, Lund and Thorup, 2007), by the weights' square roots.

    The roots keep some points of a minor region, which the weights themselves would crowd out.
    """

    def __init__(self, size: int, dimension: int) -> None:
        self._size, self._rng = size, np.random.default_rng(0)  # its own, so that no estimate depends on it
        self.points, self.values = np.empty((0, dimension)), np.empty(0)
        self._log_weights, self._priorities, self._bar = np.empty(0), np.empty(0), -np.inf

    def add(self, points: np.ndarray, values: np.ndarray, log_weights: np.ndarray, rows: np.ndarray) -> None:
        """Offer these rows of a batch."""
        priorities = np.append(self._priorities, log_weights[rows] / 2 + self._rng.standard_exponential(len(rows)))
        if len(priorities) > self._size:
            self._bar = max(self._bar, np.partition(priorities, -self._size - 1)[-self._size - 1])
        kept = priorities > self._bar
        old, new = kept[: len(self.values)], rows[kept[len(self.values) :]]
        self.points = np.concatenate([self.points[old], points[new]])
        self.values = np.concatenate([self.values[old], values[new]])
        self._log_weights = np.concatenate([self._log_weights[old], log_weights[new]])
        self._priorities = priorities[kept]

    @property
    def log_weights(self) -> np.ndarray:
        """Each over its chance of being kept, so that sums over the points stay unbiased."""
        return self._log_weights + np.maximum(self._bar - self._log_weights / 2, 0)
