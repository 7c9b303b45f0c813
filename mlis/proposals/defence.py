"""From fitted clusters to a proposal whose weights have a finite variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlis.numerics.weights import effective_size, tempered
from mlis.proposals.clusters import Clusters, nudged
from mlis.proposals.mixture import Mixture

_INFLATION = 1.25
_CALIBRATION_PASSES = 4
_CALIBRATION_POINTS = 30


class Copy(NamedTuple):
    """One copy of each cluster. Variances are in units of the prior's."""

    share: float
    across: float
    """The least variance across the failure boundary. Some copy needs over 1/2, or the weights have none."""
    along: float
    """The factor on the variances along the boundary, after they are raised to 1."""


@dataclass(frozen=True, kw_only=True)
class Defence:
    copies: tuple[Copy, ...]
    everywhere: float
    """The share of a broad Gaussian about the origin, which can find modes that the clusters lack."""
    levelling: float
    """The power of the clusters' weights: below 1, it gives minor modes more than their due."""


CLIMBING = Defence(copies=(Copy(1, 1, 1),), everywhere=0.25, levelling=0.5)
EXPLORING = Defence(copies=(Copy(0.3, 0, 1.15), Copy(0.4, 0.25, 2), Copy(0.3, 1, 2)), everywhere=0.125, levelling=0.5)
FINAL = Defence(copies=(Copy(0.6, 0, 1.15), Copy(0.32, 0.25, 1.8), Copy(0.08, 1, 1.8)), everywhere=0.02, levelling=1)


def defended(clusters: Clusters, basis: np.ndarray, defence: Defence) -> Mixture:
    """Copies of each cluster from narrow to wide: the narrow ones are efficient, and the wide ones safe."""
    rank = basis.shape[1]
    # In many dimensions a broad Gaussian finds nothing, and its draws would only blur the regressions.
    everywhere = defence.everywhere if rank == len(basis) else 0.0
    shares = clusters.weights**defence.levelling
    shares = (0.9 * shares / shares.sum() + 0.1 / len(shares)) * (1 - everywhere)
    parts = []
    for share, mean, covariance in zip(shares, clusters.means, clusters.covariances, strict=True):
        (across, *along), axes = _axes_from_outward(mean, covariance)
        for copy in defence.copies:
            variances = [max(_INFLATION * across, copy.across), *(copy.along * np.maximum(along, 1))]
            parts.append((share * copy.share, mean, axes * np.sqrt(variances)))
    if everywhere:
        reach = clusters.weights @ np.square(clusters.means).sum(1)
        parts.append((everywhere, np.zeros(rank), np.eye(rank) * np.sqrt(1 + reach / rank)))
    weights, means, factors = (np.array(column) for column in zip(*parts, strict=True))
    return Mixture(basis, weights, means, factors)


def calibrated(clusters: Clusters, basis: np.ndarray, failures: np.ndarray, log_weights: np.ndarray) -> Clusters:
    """Move the clusters towards real failures, and most towards those that they would give a heavy weight.

    The estimator's variance is the mean of φ/q over the failures, so that ratio is what each one counts for.
    Its square root is taken, since the fit would otherwise chase the single heaviest point.
    """
    prior = clusters
    for _ in range(_CALIBRATION_PASSES):
        heaviness = -0.5 * defended(clusters, basis, FINAL).log_ratio(failures)
        weights = tempered(log_weights + heaviness, _CALIBRATION_POINTS)
        clusters = nudged(clusters, prior, failures @ basis, weights * effective_size(weights))
    return clusters


def floored_gaussian(points: np.ndarray, weights: np.ndarray, basis: np.ndarray, floor: float) -> Mixture:
    """One Gaussian with the points' moments, and no variance below `floor`."""
    mean = np.average(points, axis=0, weights=weights)
    variances, axes = _axes_from_outward(mean, np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)))
    return Mixture(basis, np.ones(1), mean[None], (axes * np.sqrt(variances.clip(min=max(floor, 1e-12))))[None])


def _axes_from_outward(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes: first the one nearest the mean's direction, then the others from the widest."""
    variances, axes = np.linalg.eigh(covariance)
    outward = int(np.abs(mean @ axes).argmax())
    order = [outward, *(axis for axis in reversed(range(len(mean))) if axis != outward)]
    axes = axes[:, order]
    if mean @ axes[:, 0] < 0:
        axes[:, 0] *= -1
    return variances[order], axes
