"""Weighted points of standard normal space that reach both tails of an output."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mlis.numerics.streams import sobol

_REACH_SQUARED = 12.0
"""The variance that a wide sample adds, over all directions together."""
_PROBES = 96


def wide_deviation(dimension: int) -> float:
    return math.sqrt(1 + _REACH_SQUARED / dimension)


def sensitivity(gradients: Callable[[np.ndarray], np.ndarray], dimension: int, rng: np.random.Generator) -> np.ndarray:
    """The mean outer product of the gradient's direction: a matrix of trace 1, large where the output varies."""
    slopes = gradients(wide_deviation(dimension) * rng.standard_normal((_PROBES, dimension)))
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes /= np.maximum(sizes, np.median(sizes)) + 1e-300
    matrix = slopes.T @ slopes + 1e-9 * np.eye(dimension)
    return matrix / matrix.trace()


def wide_sample(sensitive: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points and their probabilities, from the normal law and from wider ones, each a Sobol set.

    The tails lie along the gradient, so that is where the laws widen. Rows go through the laws in turn,
    so the first half of a sample is a sample too.
    """
    dimension = len(sensitive)
    if not dimension:
        return np.empty((count, 0)), np.full(count, 1 / count)
    shares, axes = np.linalg.eigh(sensitive)
    shares, axes = shares[::-1].clip(min=0), axes[:, ::-1]  # Sobol's first coordinates are its most even
    evenly = (shares + shares.sum() / dimension) / 2
    deviations = np.sqrt(1 + _REACH_SQUARED * np.stack([0 * shares, shares / 4, shares, evenly]))
    laws = len(deviations)
    normals = np.stack([special.ndtri(sobol(count // laws, dimension, rng)) for _ in range(laws)], 1)
    points = (normals * deviations).reshape(count, dimension)
    log_ratios = 0.5 * np.square(points) @ (1 - deviations**-2).T - np.log(deviations).sum(1)
    return points @ axes.T, special.softmax(-special.logsumexp(log_ratios, 1))
