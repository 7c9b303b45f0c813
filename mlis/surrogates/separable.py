"""The part of a spline that is a sum of one curve for each input."""

import math

import numpy as np


def separable_kernel(places: np.ndarray, power: int) -> np.ndarray:
    """Σ_inputs |difference|ᵖ between all pairs."""
    total = np.zeros((len(places), len(places)))
    for column in places.T:
        gaps = np.abs(column - column[:, None])
        total += gaps if power == 1 else gaps * gaps * gaps
    return total


class Curves:
    """Σ_centres c Σ_inputs |x - centre|ᵖ, for odd p. Between two centres, each curve is one polynomial."""

    def __init__(self, centres: np.ndarray, coefficients: np.ndarray, power: int) -> None:
        order = centres.argsort(0).T
        self._knots = np.take_along_axis(centres.T, order, 1)
        terms = [math.comb(power, k) * coefficients[order] * (-self._knots) ** k for k in range(power + 1)]
        below = np.pad(np.stack(terms, 1).cumsum(2), ((0, 0), (0, 0), (1, 0)))
        self._polynomials = 2 * below - below[..., -1:]
        """(input, falling power, interval)"""

    def __call__(self, places: np.ndarray) -> np.ndarray:
        total = np.zeros(len(places))
        for column, knots, polynomial in zip(places.T, self._knots, self._polynomials, strict=True):
            intervals, values = knots.searchsorted(column), 0.0
            for coefficients in polynomial:
                values = values * column + coefficients[intervals]
            total += values
        return total
