"""Crossings of the level that the inputs are asked to explain, each with the noise of its likelihood."""

from dataclasses import dataclass

import numpy as np

from mlis.runs.evaluator import Evaluator
from mlis.search.rice import PATH_POINTS, RiceDensity
from mlis.search.subspace import FULL_SPACE_DIMENSION

_LAST = PATH_POINTS - 1
_LINEARISATION_ERROR = 0.3
"""No slope is trusted more closely than this share of itself."""
_LEVEL_NOISE = 0.7
"""In units of the usual overshoot of a failure."""


@dataclass(frozen=True)
class Observations:
    """Observation i says that the score is 0 at its time, with its slope."""

    moments: np.ndarray
    """(observation,): places on the grid of recorded times."""
    slopes: np.ndarray
    precisions: np.ndarray
    """(observation, 2): one over the deviation of the score, and of its slope. At 0, any slope will do."""

    @classmethod
    def drawn(cls, rice: RiceDensity, count: int, rng: np.random.Generator) -> "Observations":
        """Half from Rice's density, and half as scouts, which have no slope.

        Rice's density is that of the linearised system, so it can all but rule out the times that matter, and
        it knows nothing of paths that start above the level. The scouts spread over the horizon from time 0.
        """
        pairs, scouts = rice.sample(rng), count // 2
        places = (np.arange(count - scouts) + 0.5) / (count - scouts)
        slopes, times = pairs[np.argsort(pairs[:, 1])[(places * len(pairs)).astype(int)]].T
        # The curvature of log(y φ(0, y)) in y.
        spreads = np.hypot(1 / slopes, 1 / np.interp(times, rice.times, rice.slope_std)) ** -1
        slope_precisions = 1 / np.maximum(spreads, _LINEARISATION_ERROR * slopes)

        moments = np.round(np.concatenate([times, _scouted_times(rice, scouts)]) * _LAST).astype(int)
        mean, std = (np.interp(moments / _LAST, rice.times, curve) for curve in (rice.mean, rice.std))
        # Beyond a level that is β deviations away, the density falls e-fold in 1/β of one.
        level_precisions = (-mean / std).clip(1, 8) / std / _LEVEL_NOISE
        unused = (0, scouts)
        return cls(
            moments, np.pad(slopes, unused), np.column_stack([level_precisions, np.pad(slope_precisions, unused)])
        )

    def __len__(self) -> int:
        return len(self.moments)

    def misfits(self, evaluator: Evaluator, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Γ^(-1/2) (G(point) - observation), for each point and its own observation. A crash gives NaN."""
        paths = evaluator.score(points, "training", PATH_POINTS).path
        seen = _score_and_slope(np.where(np.isfinite(paths), paths, np.nan), self.moments[which])
        seen[:, 1] -= self.slopes[which]
        return seen * self.precisions[which]

    def informed_directions(self, rice: RiceDensity) -> np.ndarray:
        """An orthonormal basis (dimension, rank) of the few directions that move the observed paths most."""
        dimension = len(rice.sensitivities)
        if dimension <= FULL_SPACE_DIMENSION:
            return np.eye(dimension)
        from_rice = self.precisions[:, 1] > 0
        # What moved the path earlier is also what bends its response later, so every earlier time counts a little.
        moments = np.concatenate([self.moments, np.arange(0, self.moments[from_rice].max(), 8)])
        strengths = np.pad(np.where(from_rice, 1, 0.1), (0, len(moments) - len(self)), constant_values=0.1)
        gradients = rice.sensitivities[:, moments]
        gradients = gradients * strengths / np.linalg.norm(gradients, axis=0).clip(min=1e-300)
        axes, sizes, _ = np.linalg.svd(gradients, full_matrices=False)
        return axes[:, : np.clip((sizes > 1e-4 * sizes[0]).sum(), 1, FULL_SPACE_DIMENSION)]


def _scouted_times(rice: RiceDensity, count: int) -> np.ndarray:
    """Time 0, the linearised system's nearest approaches to the level, and then whatever lies furthest from them."""
    nearness = np.pad(rice.mean / rice.std, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((nearness[1:-1] > nearness[:-2]) & (nearness[1:-1] >= nearness[2:]))
    times = [0.0, *rice.times[peaks[np.argsort(-nearness[peaks + 1])][: count // 2]]]
    while len(times) < count:
        times.append(rice.times[np.abs(rice.times[:, None] - times).min(1).argmax()])
    return np.array(times[:count])


def _score_and_slope(paths: np.ndarray, moments: np.ndarray) -> np.ndarray:
    rows, before, after = np.arange(len(paths)), (moments - 1).clip(min=0), (moments + 1).clip(max=_LAST)
    slopes = (paths[rows, after] - paths[rows, before]) * _LAST / (after - before)
    return np.column_stack([paths[rows, moments], slopes])
