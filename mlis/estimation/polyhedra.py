"""The standard normal measure of polyhedra, each given as planes normal · u ≥ offset."""

from collections.abc import Sequence

import numpy as np
from scipy import special

Polyhedron = tuple[np.ndarray, np.ndarray]
"""Unit normals (plane, dimension), and offsets."""

_POINTS = 20_000


def log_measure(normals: np.ndarray, offsets: np.ndarray, rng: np.random.Generator) -> float:
    if len(offsets) == 1:
        return float(special.log_ndtr(-offsets[0]))
    from scipy.stats import multivariate_normal  # slow to import

    # A third, idle variable steers SciPy from its bivariate formula, whose accuracy is only absolute.
    correlation = np.eye(len(offsets) + 1)
    correlation[:-1, :-1] = normals @ normals.T
    limits = np.append(-offsets, np.inf)
    measure = multivariate_normal.cdf(limits, cov=correlation, allow_singular=True, maxpts=_POINTS, abseps=0, rng=rng)
    return float(np.log(measure)) if measure > 0 else -np.inf


def log_increments(polyhedra: Sequence[Polyhedron], rng: np.random.Generator) -> np.ndarray:
    """The measure that each adds to the union of those before it.

    It is exact after half-spaces. Of the earlier corners only the one that overlaps most is taken off, which is
    Hunter's upper bound.
    """
    increments = []
    for count, own in enumerate(polyhedra):
        outside = [(-normals, -offsets) for normals, offsets in polyhedra[:count] if len(offsets) == 1]
        corners = [earlier for earlier in polyhedra[:count] if len(earlier[1]) > 1]
        whole = log_measure(*_intersection(own, *outside), rng)
        shared = max((log_measure(*_intersection(own, *outside, other), rng) for other in corners), default=-np.inf)
        increments.append(whole + np.log(-np.expm1(shared - whole)) if shared < whole else -np.inf)
    return np.array(increments)


def _intersection(*polyhedra: Polyhedron) -> Polyhedron:
    normals, offsets = zip(*polyhedra, strict=True)
    return np.concatenate(normals), np.concatenate(offsets)
