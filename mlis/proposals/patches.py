"""Gaussians that each cover a patch of the failure boundary, in the few directions that matter there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mlis.numerics.weights import effective_size, normalised, tempered
from mlis.proposals.mixture import Mixture

_PASSES = 5
_FEWEST_POINTS = 20
_IMAGINED_POINTS = 10
"""The most evidence that a prior counts for."""
_INFLATION = 1.2
_WIDEST = 16.0


@dataclass(frozen=True)
class Patch:
    """A Gaussian along `axes`, and the inputs' own law across them."""

    axes: np.ndarray
    """(dimension, rank), with orthonormal columns."""
    mean: np.ndarray
    covariance: np.ndarray
    log_share: float = 0.0
    """Up to a constant that all patches have in common."""

    @property
    def centre(self) -> np.ndarray:
        return self.axes @ self.mean

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(self.covariance)
        return Mixture(self.axes, np.ones(1), self.mean[None], factor[None]).log_ratio(points)


class Copy(NamedTuple):
    """One copy of each patch. Its variances below the prior's are raised to one power, and those above to another."""

    share: float
    narrow: float
    wide: float


class Cover(NamedTuple):
    copies: tuple[Copy, ...]
    levelling: float
    """The power of the patches' shares: below 1, minor patches get more than their due."""


AS_FITTED = Cover((Copy(1, 1, 1),), 1)
EXPLORING = Cover((Copy(0.5, 0.5, 1.3), Copy(0.5, 0, 1.7)), 0.5)
# The last copy has no variance below the prior's, which keeps the weights' variance finite.
DEFENDED = Cover((Copy(0.5, 1, 1), Copy(0.38, 0.5, 1.3), Copy(0.12, 0, 1.7)), 0.8)


def beyond_planes(normals: np.ndarray, offsets: np.ndarray, along: np.ndarray, variances: np.ndarray) -> Patch:
    """The prior given normal · u ≥ offset for each plane, with these variances in the directions `along`."""
    across = linalg.orth(normals.T, rcond=1e-6)
    more = along.T - across @ (across.T @ along.T)
    axes = np.column_stack([across, linalg.orth(more[:, np.linalg.norm(more, axis=0) > 1e-3], rcond=1e-3)])
    bends = along @ axes
    precision = np.eye(axes.shape[1]) + (bends.T * (1 / variances - 1)) @ bends
    mean, covariance = _truncated_moments(precision, normals @ axes, offsets)
    return Patch(axes, mean, covariance, float(np.linalg.slogdet(covariance)[1] - mean @ precision @ mean) / 2)


def _truncated_moments(
    precision: np.ndarray, normals: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a centred Gaussian cut to a polyhedron, by expectation propagation. For one plane they are exact."""
    sharpness, pull = np.zeros((2, len(offsets)))
    damping = 0.4 if len(offsets) > 1 else 1.0
    for _ in range(40 if len(offsets) > 1 else 2):
        covariance = np.linalg.inv(precision + (normals.T * sharpness) @ normals)
        mean = covariance @ (pull @ normals)
        seen = ((normals @ covariance) * normals).sum(1)
        variance = 1 / (1 / seen - sharpness).clip(min=1e-6)
        centre = variance * (normals @ mean / seen - pull)
        depth = ((offsets - centre) / np.sqrt(variance)).clip(-25, 100)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(depth / np.sqrt(2))
        cut = (variance * (1 - hazard * (hazard - depth))).clip(min=1e-10)
        sharpness += damping * ((1 / cut - 1 / variance).clip(min=0) - sharpness)
        pull += damping * ((centre + np.sqrt(variance) * hazard) / cut - centre / variance - pull)
    return mean, (covariance + covariance.T) / 2


def shares_of(patches: Sequence[Patch]) -> np.ndarray:
    return normalised(np.array([patch.log_share for patch in patches]))


def refitted(priors: Sequence[Patch], failures: np.ndarray, log_weights: np.ndarray) -> list[Patch]:
    """The cross-entropy update: weighted expectation-maximisation, held near the priors by a few imagined points."""
    if not len(failures):
        return list(priors)
    weights = tempered(log_weights, _FEWEST_POINTS)
    counts = weights * effective_size(weights)
    inside = [failures @ prior.axes for prior in priors]
    imagined = _IMAGINED_POINTS * shares_of(priors) + 1e-3
    patches = list(priors)
    for _ in range(_PASSES if len(priors) > 1 else 1):
        joint = np.array([patch.log_share + patch.log_ratio(failures) for patch in patches])
        masses = special.softmax(joint, axis=0) * counts
        patches = [_moved(*parts) for parts in zip(priors, inside, masses, imagined, strict=True)]
    return patches


def _moved(prior: Patch, points: np.ndarray, counts: np.ndarray, imagined_share: float) -> Patch:
    imagined = min(2.0 * len(prior.mean) + 2, _IMAGINED_POINTS)
    total = counts.sum() + imagined
    mean = (counts @ points + imagined * prior.mean) / total
    offsets, shift = points - mean, prior.mean - mean
    scatter = (offsets.T * counts) @ offsets + imagined * (prior.covariance + np.outer(shift, shift))
    covariance = _shrunk(scatter / total, prior.covariance, counts.sum())
    return replace(prior, mean=mean, covariance=covariance, log_share=np.log(counts.sum() + imagined_share))


def _shrunk(covariance: np.ndarray, prior: np.ndarray, evidence: float) -> np.ndarray:
    """In many directions, the data can tell the spread along the first and a common scale for the rest, not more."""
    rank = len(prior)
    if rank <= 3:
        return covariance
    scale = np.trace(np.linalg.solve(prior[1:, 1:], covariance[1:, 1:])) / (rank - 1)
    target, doubt = linalg.block_diag(covariance[0, 0], scale * prior[1:, 1:]), 2 * (rank - 3) ** 2
    return (evidence * covariance + doubt * target) / (evidence + doubt)


def as_mixture(patches: Sequence[Patch], cover: Cover, everywhere: float = 0.0) -> Mixture:
    """One density over the span of all the patches' axes.

    A share `everywhere` goes to a broad Gaussian about the origin, which can find what the patches lack.
    """
    dimension = len(patches[0].axes)
    basis = np.eye(dimension) if everywhere else linalg.orth(np.column_stack([patch.axes for patch in patches]))
    shares = normalised(cover.levelling * np.array([patch.log_share for patch in patches])) * (1 - everywhere)
    inflation = 1 if cover is AS_FITTED else _INFLATION
    parts = []
    for share, patch in zip(shares.clip(min=1e-9), patches, strict=True):
        own = basis.T @ patch.axes
        variances, turn = _principal_axes(patch)
        axes = np.column_stack([own @ turn, linalg.null_space(own.T)])
        for copy in cover.copies:
            narrow = np.minimum(inflation * variances, 1) ** copy.narrow
            spread = np.where(variances < 1, narrow, np.minimum(variances**copy.wide, np.maximum(variances, _WIDEST)))
            scales = np.sqrt(np.concatenate([spread, np.ones(len(own) - len(spread))]))
            parts.append((share * copy.share, own @ patch.mean, axes * scales))
    if everywhere:
        reach = min(patch.mean @ patch.mean for patch in patches)
        parts.append((everywhere, np.zeros(dimension), np.eye(dimension) * np.sqrt(1 + reach / dimension)))
    weights, means, factors = (np.array(column) for column in zip(*parts, strict=True))
    return Mixture(basis, weights / weights.sum(), means, factors)


def _principal_axes(patch: Patch) -> tuple[np.ndarray, np.ndarray]:
    """With the one nearest the mean's direction first, since that gets the most even draws."""
    variances, turn = np.linalg.eigh(patch.covariance)
    order = np.argsort(-np.abs(patch.mean @ turn), kind="stable")
    return variances[order], turn[:, order] * np.where(patch.mean @ turn[:, order] < 0, -1, 1)
