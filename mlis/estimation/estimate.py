"""What a method hands back. The driver adds counts, seed, time and status."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlis.numerics.intervals import Reading


class Mode(NamedTuple):
    """One way to fail, in standard normal space."""

    share: float
    point: np.ndarray
    direction: np.ndarray
    """The unit vector across the boundary there."""


@dataclass
class Estimate:
    reading: Reading
    """With crashed runs of unknown outcome counted as failures."""
    floor: Reading | None = None
    """With those counted as safe, if there were any."""
    doubts: list[str] = field(default_factory=list)
    """Reasons not to trust the error bar, each with advice. Any makes the result unreliable."""
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    reused: int = 0
    """Runs that an earlier training paid for."""
    modes: list[Mode] = field(default_factory=list)
    """The first is the design point: the nearest to the origin."""
    curve: dict[str, list[float]] | None = None
    failures: dict[str, np.ndarray] | None = None
    """Weighted failure samples and paths, for the run's folder."""
    undecided: float | None = None
    """The probability that a `before` has reached neither of its sets by the horizon."""
    approximate: bool = False
    """The reading comes from a formula and not from samples, so its interval means nothing."""
