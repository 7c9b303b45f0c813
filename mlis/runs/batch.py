"""What a method learns from a batch of model runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Runs:
    """Arrays with the batch first. Crashes are already counted as the problem's `on_crash` says."""

    score: np.ndarray
    """At least 0 for a failure, and the lower the further from one. Never NaN."""
    failed: np.ndarray
    """In the event, or crashed and taken for a failure."""
    unknown: np.ndarray
    """Taken for a failure, though nobody knows: the lower bound leaves these out."""
    path: np.ndarray
    """(batch, time): the score as it would be if each peak and trough were read at that time alone."""
    peak_time: np.ndarray
    """When the path was highest, as a share of the horizon."""
    margins: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """(batch, clause): each clause's margin, in the units in which the score joins them. NaN for a crash."""

    def __getitem__(self, rows: np.ndarray) -> "Runs":
        return Runs(**{name: values[rows] for name, values in vars(self).items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))
