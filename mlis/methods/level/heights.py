"""An evaluator that scores against a level which can move."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mlis.estimation.curves import exceeding_scores
from mlis.runs.batch import Runs
from mlis.runs.evaluator import Evaluator, Purpose

_KEPT_HEIGHTS = 2**15


class Heights(Evaluator):
    """A height is the event's quantity, signed so that the rare side is the high one. A score is height - `level`.

    With `mirrored`, the rare side is the one that the event leaves out. Runs, counts and the journal are those of
    the evaluator that it wraps.
    """

    def __init__(self, evaluator: Evaluator, mirrored: bool) -> None:
        threshold = evaluator.problem.event.threshold
        assert threshold is not None
        self._inner, self._threshold, self._mirrored = evaluator, threshold, mirrored
        self.sign = -threshold.sign if mirrored else threshold.sign
        """The quantity is this times the height."""
        self.problem = copy.copy(evaluator.problem)
        self.problem.event = copy.copy(evaluator.problem.event)
        self.move_to(0.0)
        self.seen = np.empty(0)
        """The latest finite heights."""
        self.trained: list[tuple[np.ndarray, np.ndarray]] = []
        """The points and heights of each batch of training runs."""
        self.known = None if evaluator.known is None else (evaluator.known[0], self._scored(evaluator.known[1]))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def move_to(self, level: float) -> None:
        self.level = level
        self.problem.event.threshold = replace(self._threshold, level=level, sign=1)

    def score(self, points: np.ndarray, purpose: Purpose, path_points: int = 0) -> Runs:
        runs = self._scored(self._inner.score(points, purpose))
        heights = runs.score + self.level
        self.seen = np.append(self.seen, heights[np.isfinite(heights)])[-_KEPT_HEIGHTS:]
        if purpose == "training":
            self.trained.append((points, heights))
        return runs

    def _scored(self, runs: Runs) -> Runs:
        heights = exceeding_scores(runs) + self._threshold.sign * self._threshold.level
        if self._mirrored:
            heights, runs = -heights, replace(runs, unknown=np.zeros_like(runs.unknown))
        return rescored(runs, heights - self.level)


def rescored(runs: Runs, scores: np.ndarray) -> Runs:
    """A crash has an infinite score, on the side where it is counted."""
    margins = np.where(np.isnan(runs.margins), np.nan, scores[:, None])
    return replace(runs, score=scores, failed=scores >= 0, margins=margins)
