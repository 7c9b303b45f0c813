"""The correlation that two standard normals need, for the inputs made from them to have a given one.

By Mehler's formula the inputs' correlation is Σ a_k b_k ρ^k, where a and b are the coefficients of the two maps
in orthonormal Hermite polynomials, at unit variance. Unlike a double quadrature, this also suits step functions.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count, islice

import numpy as np
import torch

from mlis.errors import InputError
from mlis.inputs.marginal import Marginal
from mlis.numerics.normal import normal_log_mass, normal_log_pdf

_TERMS = 2000
_SLOW_REACH = 0.996
"""Where both series converge slowly, as those of discrete inputs do, the terms suffice up to this ρ."""


def normal_correlation(pearson: float, laws: dict[str, Marginal]) -> float:
    """The ρ for two scalar laws, which are given by name for the messages."""
    from scipy.optimize import brentq

    series = []
    for name, law in laws.items():
        if (coefficients := _coefficients(law)) is None:
            raise InputError(f"{name} has no finite, positive variance, so it has no Pearson correlation.")
        series.append(coefficients)
    products = np.array([a * b for a, b in zip(*series, strict=False)])
    powers = np.arange(1, len(products) + 1)
    reach = 1.0 if math.prod(abs(1 - terms @ terms) for terms in series) < 1e-12 else _SLOW_REACH
    least, most = (float(products @ end**powers) for end in (-reach, reach))
    if not least < pearson < most:
        rule = "it must lie" if reach == 1 else "it can only be set"
        raise InputError(
            f"{' and '.join(laws)} cannot have a correlation of {pearson:g}. "
            f"With their distributions {rule} between {least:.4g} and {most:.4g}."
        )
    return brentq(lambda rho: products @ rho**powers - pearson, -reach, reach, xtol=1e-15)


@lru_cache(maxsize=256)
def _coefficients(law: Marginal) -> np.ndarray | None:
    """From the first order on, until they hold all the variance. None if there is no variance to hold."""
    with np.errstate(all="ignore"):
        std, terms = _of_steps(law) if law.discrete else _of_curve(law)
    if not 0 < std < math.inf:
        return None
    found, held = [], 0.0
    for term in islice(terms, _TERMS):
        found.append(term / std)
        if (held := held + found[-1] ** 2) > 1 - 1e-13:
            break
    return np.array(found)


def _of_curve(law: Marginal) -> tuple[float, Iterator[float]]:
    grid = torch.linspace(-30, 30, 3001, dtype=torch.float64)
    values, weights = law.from_standard(grid).numpy(), normal_log_pdf(grid).softmax(0).numpy()
    values = values - weights @ values
    squares = np.square(values * np.sqrt(weights))
    converged = squares[grid.abs().numpy() > 28].sum() < 1e-6 * squares.sum()
    terms = (float(values @ weighted) for weighted in islice(_hermite(grid.numpy(), weights), 1, None))
    return math.sqrt(squares.sum()) if converged else math.inf, terms


def _of_steps(law: Marginal) -> tuple[float, Iterator[float]]:
    """Integration by parts leaves a sum over the steps."""
    values = law.from_standard(torch.linspace(-8, 8, 8001, dtype=torch.float64)).unique()
    low, high = law.cell(values)
    edges = (high[:-1] + low[1:]) / 2  # these differ only where the grid has skipped a value
    bounds = torch.nn.functional.pad(edges, (1, 1), value=torch.inf)
    bounds[0] = -torch.inf
    masses = normal_log_mass(bounds[:-1], bounds[1:]).exp()
    weights = (values.diff() * normal_log_pdf(edges).exp()).numpy()
    terms = (weighted.sum() / math.sqrt(k) for k, weighted in enumerate(_hermite(edges.numpy(), weights), 1))
    return math.sqrt(masses @ (values - masses @ values) ** 2), terms


def _hermite(places: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """The orthonormal Hermite polynomials from order 0, times weights that keep them from overflowing."""
    before, now = np.zeros_like(weights), weights
    for order in count(1):
        yield now
        before, now = now, (places * now - math.sqrt(order - 1) * before) / math.sqrt(order)
