"""Mixtures of von Mises-Fisher directions and Nakagami radii (Papaioannou, Geyer and Straub, 2019).

A component has dimension + 2 parameters, so it can be fitted where a covariance matrix cannot.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mlis.numerics.weights import effective_size, log_sum
from mlis.proposals.proposal import uniforms

_PRIOR_SHARE = 0.02
_LEAST_SCALE = 2.0
"""That of the inputs' own squared radius. At half of it, the weights would have no variance."""
_HARMLESS = 1e-250


@dataclass(frozen=True)
class VonMisesFisherNakagami:
    """In each component the direction a has a density ∝ exp(κ μ·a), and the squared radius is a gamma variable."""

    weights: np.ndarray
    """(component,), summing to 1."""
    directions: np.ndarray
    """μ: (component, dimension), of length 1. The dimension is at least 2."""
    concentrations: np.ndarray
    """κ: (component,)"""
    shapes: np.ndarray
    scales: np.ndarray

    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        dimension = self.directions.shape[1]
        cube = uniforms(count, 2, rng, even)
        picks = np.searchsorted(self.weights.cumsum(), cube[:, 0], side="right").clip(max=len(self.weights) - 1)
        radii = np.sqrt(self.scales[picks] * special.gammaincinv(self.shapes[picks], cube[:, 1]))
        centres, cosines = self.directions[picks], _cosines(self.concentrations[picks], dimension, rng)[:, None]
        across = rng.standard_normal((count, dimension))
        across -= centres * (across * centres).sum(1, keepdims=True)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return radii[:, None] * (cosines * centres + np.sqrt(1 - cosines**2) * across)

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        half, squares = points.shape[1] / 2, np.square(points).sum(1, keepdims=True)
        # φ is the member with κ = 0, shape d/2 and scale 2, so the ratio is one of directions times one of radii.
        angular = self.concentrations * (points @ self.directions.T) / np.sqrt(squares)
        angular -= [_log_mean_tilt(concentration, half) for concentration in self.concentrations]
        radial = _log_gamma_density(squares, self.shapes, self.scales) - _log_gamma_density(squares, half, 2.0)
        return log_sum(np.log(self.weights) + angular + radial, axis=1)


def fit_vmfn(points: np.ndarray, masses: np.ndarray, basis: np.ndarray, levelling: float) -> VonMisesFisherNakagami:
    """A component for each row of `masses` (component, point), and a small one that is the inputs' own law.

    Inside `basis` a mean direction is trusted, and across it only as far as it stands out of its own noise.
    The components' weights are raised to the power `levelling`.
    """
    dimension, rank = basis.shape
    squares = np.square(points).sum(1)
    units = points / np.sqrt(squares)[:, None]
    parts = [(_PRIOR_SHARE, np.eye(1, dimension)[0], 0.0, dimension / 2, 2.0)]
    shares = masses.sum(1) ** levelling
    for share, mass in zip(shares / shares.sum(), masses, strict=True):
        weights = mass / mass.sum()
        mean, mean_square = weights @ units, weights @ squares
        inside = basis @ (mean @ basis)
        noise = (dimension - rank) / mean_square / effective_size(weights)
        mean = inside + (mean - inside) * _james_stein(float(np.square(mean - inside).sum()), noise)
        length = float(np.clip(np.linalg.norm(mean), 1e-100, 1 - 1e-9))
        # Banerjee's approximation, capped where the spread about the direction would fall below the prior's.
        concentration = length * min((dimension - length**2) / (1 - length**2), mean_square)
        scale = max(weights @ np.square(squares - mean_square) / mean_square, _LEAST_SCALE)
        direction = mean / np.linalg.norm(mean) if mean.any() else parts[0][1]
        parts.append((share * (1 - _PRIOR_SHARE), direction, concentration, max(mean_square / scale, 0.5), scale))
    return VonMisesFisherNakagami(*(np.array(column) for column in zip(*parts, strict=True)))


def _james_stein(square: float, noise: float) -> float:
    """The share to keep of a vector with this squared length, of which `noise` is expected by chance."""
    return 1 - noise / square if square > noise else 0.0


def _cosines(concentrations: np.ndarray, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """μ·a for each κ, by Wood's (1994) rejection. SciPy's sampler also builds a dimension² rotation."""
    free = dimension - 1
    b = free / (2 * concentrations + np.hypot(2 * concentrations, free))
    mode = (1 - b) / (1 + b)
    cosines, left = np.empty(len(b)), np.arange(len(b))
    while len(left):
        beta = rng.beta(free / 2, free / 2, len(left))
        tried = cosines[left] = (1 - (1 + b[left]) * beta) / (1 - (1 - b[left]) * beta)
        at = mode[left]
        log_chance = concentrations[left] * (tried - at) + free * np.log((1 - at * tried) / (1 - at**2))
        left = left[np.log1p(-rng.random(len(left))) > log_chance]
    return cosines


def _log_mean_tilt(concentration: float, half: float) -> float:
    """The logarithm of the mean of exp(κ μ·a) over the sphere, which is ₀F₁(; d/2; κ²/4)."""
    if concentration > 1 and (bessel := special.ive(half - 1, concentration)) > _HARMLESS:
        return math.lgamma(half) + (1 - half) * math.log(concentration / 2) + math.log(bessel) + concentration
    # In many dimensions the Bessel function underflows. The series' terms fall fast after the κ-th.
    index = np.arange(int(concentration) + 30)
    terms = special.xlogy(2 * index, concentration / 2) - special.gammaln(index + 1) - special.gammaln(half + index)
    return math.lgamma(half) + float(log_sum(terms))


def _log_gamma_density(values: np.ndarray, shape: np.ndarray | float, scale: np.ndarray | float) -> np.ndarray:
    return (shape - 1) * np.log(values) - values / scale - shape * np.log(scale) - special.gammaln(shape)
