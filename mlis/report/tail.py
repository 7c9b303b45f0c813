"""Reading values off an exceedance curve."""

import numpy as np
from numpy.typing import ArrayLike

_PROBABILITIES = (0.5, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)


def tail_levels(grid: ArrayLike, exceedance: ArrayLike) -> dict[float, float]:
    """The values that are exceeded with some round probabilities, as far as the curve reaches."""
    values, shares = np.array(grid, dtype=float)[::-1], np.array(exceedance, dtype=float)[::-1]
    usable = np.isfinite(values) & (shares > 0)
    values, shares = values[usable], shares[usable]
    return {
        probability: float(np.interp(np.log(probability), np.log(shares), values))
        for probability in _PROBABILITIES
        if len(shares) and shares[0] <= probability <= shares[-1]
    }
