"""Gaussian clusters of weighted points near a failure boundary, by expectation-maximisation."""

from dataclasses import dataclass

import numpy as np

from mlis.numerics.weights import log_sum

_COUNTS = (1, 2, 3, 4, 6)
_PASSES = 10
_CLUSTER_COST = 0.03
"""The gain in mean log-likelihood below which another cluster is not worth having."""


@dataclass(frozen=True)
class Clusters:
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def memberships(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's share (cluster, point) in each point, and the points' log-likelihoods up to a constant."""
        offsets = points - self.means[:, None]
        distances = ((offsets @ np.linalg.inv(self.covariances)) * offsets).sum(2)
        joint = (np.log(self.weights) - 0.5 * np.linalg.slogdet(self.covariances)[1])[:, None] - 0.5 * distances
        likelihood = log_sum(joint, axis=0)
        return np.exp(joint - likelihood), likelihood


def far_apart(points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points chosen as in k-means++: each is likely to lie far from those before it."""
    chosen, distances = [], np.ones(len(points))
    for number in range(count):
        odds = weights * distances + 1e-300
        chosen.append(points[rng.choice(len(points), p=odds / odds.sum())])
        nearest = np.square(points - chosen[-1]).sum(1)
        distances = np.minimum(distances, nearest) if number else nearest
    return np.array(chosen)


def fit_clusters(points: np.ndarray, weights: np.ndarray, evidence: float, rng: np.random.Generator) -> Clusters:
    """The clusters that fit best, less a cost for each that falls as the evidence grows.

    `evidence` is the effective number of model runs behind the points, which may be far fewer than they.
    """
    kept = weights > 1e-5 * weights.max()
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    cost = _CLUSTER_COST + (1 + points.shape[1]) / evidence
    fits = [_fit(points, weights, count, evidence, rng) for count in _COUNTS if count <= len(points)]
    return max(fits, key=lambda fit: fit[0] - cost * len(fit[1].weights))[1]


def fit_count(points: np.ndarray, count: int, evidence: float, rng: np.random.Generator) -> Clusters:
    """A given number of clusters, for points of equal weight."""
    return _fit(points, np.full(len(points), 1 / len(points)), count, evidence, rng)[1]


def nudged(clusters: Clusters, prior: Clusters, points: np.ndarray, counts: np.ndarray) -> Clusters:
    """One step of the fit to points that stand for `counts` runs each, held back by a few imagined ones."""
    imagined = 2.0 * points.shape[1]
    mass = clusters.memberships(points)[0] * counts
    seen = mass.sum(1)
    means = (mass @ points + imagined * prior.means) / (seen + imagined)[:, None]
    offsets = points - means[:, None]
    scatter = (mass[:, :, None] * offsets).mT @ offsets + imagined * prior.covariances
    shares = (seen + imagined * prior.weights) / (seen.sum() + imagined)
    return Clusters(shares, means, scatter / (seen + imagined)[:, None, None])


def _fit(
    points: np.ndarray, weights: np.ndarray, count: int, evidence: float, rng: np.random.Generator
) -> tuple[float, Clusters]:
    rank = points.shape[1]
    nearest = np.square(points - far_apart(points, weights, count, rng)[:, None]).sum(2).argmin(0)
    membership = np.eye(count)[:, nearest]
    for _ in range(_PASSES if count > 1 else 1):
        mass = membership * weights
        shares = mass.sum(1) + 1e-12
        means = mass @ points / shares[:, None]
        offsets = points - means[:, None]
        scatter = (mass[:, :, None] * offsets).mT @ offsets / shares[:, None, None]
        # Shrink towards what a flat boundary would give: narrow across it, and the prior's spread along it.
        flat = np.eye(rank) - means[:, :, None] * means[:, None] / (1 + np.square(means).sum(1))[:, None, None]
        seen, imagined = (shares * evidence)[:, None, None], rank * rank / 2
        covariances = (seen * scatter + imagined * flat) / (seen + imagined)
        membership, likelihood = Clusters(shares, means, covariances).memberships(points)
    alive = shares > 1e-6
    return float(weights @ likelihood), Clusters(shares[alive] / shares[alive].sum(), means[alive], covariances[alive])
