"""From fitted clusters to a proposal whose weights have a finite variance."""

from dataclasses import dataclass

import numpy as np

from mlis.proposals.clusters import Clusters
from mlis.proposals.mixture import Mixture

_NARROW_INFLATION = 1.25


@dataclass(frozen=True, kw_only=True)
class Defence:
    wide: float
    """The share of each cluster that is drawn with at least the prior's spread in every direction."""
    everywhere: float
    """The share of a broad Gaussian about the origin, which can find modes that the clusters lack."""
    levelling: float
    """The power of the clusters' weights: below 1, it gives minor modes more than their due."""


def defended(clusters: Clusters, basis: np.ndarray, defence: Defence) -> Mixture:
    """A narrow and a wide copy of each cluster. The narrow one is narrow only across the boundary."""
    rank = basis.shape[1]
    # In many dimensions a broad Gaussian finds nothing, and its draws would only blur the regressions.
    everywhere = defence.everywhere if rank == len(basis) else 0.0
    shares = clusters.weights**defence.levelling
    shares = (0.9 * shares / shares.sum() + 0.1 / len(shares)) * (1 - everywhere)
    parts = []
    for share, mean, covariance in zip(shares, clusters.means, clusters.covariances, strict=True):
        variances, axes = _axes_from_outward(mean, covariance)
        wide = np.maximum(variances, 1)
        narrow = np.concatenate([[_NARROW_INFLATION * variances[0]], wide[1:]])
        parts += [
            (share * (1 - defence.wide), mean, axes * np.sqrt(narrow)),
            (share * defence.wide, mean, axes * np.sqrt(wide)),
        ]
    reach = clusters.weights @ np.square(clusters.means).sum(1)
    parts.append((everywhere, np.zeros(rank), np.eye(rank) * np.sqrt(1 + reach / rank)))
    weights, means, factors = (
        np.array(column) for column in zip(*(part for part in parts if part[0] > 0), strict=True)
    )
    return Mixture(basis, weights, means, factors)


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
