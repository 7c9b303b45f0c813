"""Importance weights, held as logarithms."""

import math

import numpy as np


def log_sum(logs: np.ndarray, axis: int | None = None) -> np.ndarray:
    """log(sum(exp(logs))). SciPy's does the same, at ten times the cost on the small arrays of a fit."""
    top = np.max(logs, axis=axis, keepdims=True, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + np.squeeze(top, axis=axis)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(weights: np.ndarray) -> float:
    """Kish's count of the equal weights that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised wᵃ, with the largest a ≤ 1 that leaves `least` effective points, or half of all.

    For fitting only: the result is biased, but one heavy point cannot take over.
    """
    return normalised(tempering(log_weights, min(least, len(log_weights) / 2), np.linspace(1, 0, 6)) * log_weights)


def tempering(log_weights: np.ndarray, least: float, powers: np.ndarray) -> float:
    """The first of these powers of the weights that leaves `least` effective points, or else the last."""
    return float(next((a for a in powers if effective_size(normalised(a * log_weights)) >= least), powers[-1]))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: indices whose frequencies follow the normalised weights."""
    places = (np.arange(count) + rng.random()) / count
    return np.searchsorted(weights.cumsum(), places).clip(max=len(weights) - 1)


def pareto_shape(largest_log_weights: np.ndarray, total: int) -> float | None:
    """The shape k of the weights' upper tail. Their variance is finite for k < 1/2, and their mean for k < 1.

    Zhang and Stephens's fit of a generalised Pareto law, on the tail that Vehtari and others recommend.
    `total` counts all the non-zero weights, of which only the largest need be given.
    """
    size = min(int(min(total / 5, 3 * math.sqrt(total))), len(largest_log_weights) - 1)
    if size < 10:
        return None
    top = np.sort(largest_log_weights)[-size - 1 :]
    top = np.exp(top - top[-1])
    excess = top[1:] - top[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 1e-12:  # tied weights have no tail
        return None
    points = 30 + int(math.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = normalised(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
