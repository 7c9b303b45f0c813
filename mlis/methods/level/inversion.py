"""From an exceedance curve with its band to the height at one probability, with an interval."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mlis.estimation.curves import Curve

_FEWEST_TIES = 3


class Inverse(NamedTuple):
    """Each is infinite if that line of the curve ends before it gets to the probability."""

    lower: float
    height: float
    upper: float
    tied: bool = False
    """The height is a value that the output takes with a probability of its own."""


def invert(curve: Curve, probability: float, seen: np.ndarray) -> Inverse:
    """The highest height that is reached with at least this probability. `seen` holds the heights of the runs."""
    heights, columns = np.array(curve["threshold"]), [np.array(curve[key]) for key in ("lower", "probability", "upper")]
    values, counts = np.unique(seen, return_counts=True)
    lower, height, upper = (_crossing(heights, column, probability) for column in columns)
    near = np.searchsorted(values, np.clip(height, heights[0], heights[-1]), side="right")
    if counts[max(near - 1, 0) : near + 1].max(initial=0) < _FEWEST_TIES:
        return Inverse(lower, height, upper)
    # The output moves in steps. The chance of reaching a height is that of reaching the next value that it takes.
    slack = 1e-12 * np.abs(heights)
    heights = values[np.searchsorted(values, heights - slack).clip(max=len(values) - 1)]
    crossings = (_crossing(heights, column, probability) for column in columns)
    lower, height, upper = (values[values <= each].max() if math.isfinite(each) else each for each in crossings)
    return Inverse(float(lower), float(height), float(upper), True)


def _crossing(heights: np.ndarray, probabilities: np.ndarray, wanted: float) -> float:
    """Between two points, the reliability index is taken to be linear in the height."""
    count = int((probabilities >= wanted).sum())
    if count in (0, len(heights)):
        return math.inf if count else -math.inf
    near, far, target = special.ndtri(np.clip([*probabilities[count - 1 : count + 1], wanted], 1e-320, 1 - 1e-12))
    share = (near - target) / (near - far) if near > far else 0.0
    return float(heights[count - 1] + share * (heights[count] - heights[count - 1]))
