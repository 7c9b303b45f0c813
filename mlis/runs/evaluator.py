"""Every model run passes through here, where it is counted against the budget."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mlis.errors import RunError
from mlis.models.model import Outputs
from mlis.problem.event import Verdict
from mlis.problem.problem import Problem
from mlis.runs.batch import Runs
from mlis.runs.monitor import Monitor

Purpose = Literal["training", "sampling"]

_FIRST_RUNS = 32
"""They go alone, so that a broken model or a misnamed output costs little."""
_CHUNK_ROWS = 2**16
_CHUNK_ENTRIES = 2**20
_KEPT_FAILURES = 256


class Evaluator:
    """Runs the model at points (batch, dimension) of standard normal space."""

    def __init__(self, problem: Problem, budget: int, device: torch.device, monitor: Monitor) -> None:
        self.problem = problem
        self.budget = budget
        self.device = device
        self.monitor = monitor
        self.dimension = problem.inputs.dimension
        self.chunk = min(_CHUNK_ROWS, 1 << max(0, (_CHUNK_ENTRIES // self.dimension).bit_length() - 1))
        """The most points that are in memory at once: a power of two."""
        self.counts: Counter[str] = Counter()
        self.fault: str | None = None
        """What went wrong with the first run that crashed."""
        self.nearest_crash = np.inf
        """The least distance from the origin at which a run crashed."""
        self.failures = np.empty((0, self.dimension))
        """The latest few points that were in the event."""
        self.known: tuple[np.ndarray, Runs] | None = None
        """Earlier runs and their points, free to learn from. They were not drawn from any known law."""
        self._scales: Tensor | None = None

    @property
    def used(self) -> int:
        return self.counts["total"]

    @property
    def remaining(self) -> int:
        return self.budget - self.used

    def score(self, points: np.ndarray, purpose: Purpose, path_points: int = 0) -> Runs:
        """Run the model once at each point, recording each path at `path_points` evenly spaced times."""
        self.require(len(points))
        self.counts["rounds"] += 1
        chunk = max(1, min(self.chunk, _CHUNK_ENTRIES // max(path_points, 1)))
        edges = sorted({*range(0, len(points), chunk), max(0, _FIRST_RUNS - self.used)} - {0})
        parts = np.split(points, [edge for edge in edges if edge < len(points)])
        return Runs.joined([self._score_chunk(part, purpose, path_points) for part in parts])

    def remember(self, key: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """What `make` gives, which must not run the model."""
        return make()

    def require(self, runs: int) -> None:
        if runs > self.remaining:
            raise RunError(f"The method asked for {runs:,} runs with {self.remaining:,} left in the budget.")

    def charge(self, runs: int, purpose: Purpose | Literal["gradient"]) -> None:
        self.require(runs)
        self.counts.update({"total": runs, purpose: runs})
        self.monitor.advance(runs, purpose)

    def traced(self, points: Tensor) -> Tensor:
        """For `Derivatives` alone: `Runs.margins` and then the score, as columns that autograd can follow.

        A model may raise only because it is traced, so a crash here gives NaN and is not held against it.
        """
        self.charge(len(points), "training")
        self.counts["rounds"] += 1
        _, verdict = self.problem.run(self.problem.inputs.from_standard(points))
        margins = self._scaled(verdict.margins)
        return torch.where(verdict.crashed, torch.nan, torch.cat([margins, self.problem.event.score(margins)[None]])).T

    @torch.no_grad()
    def _score_chunk(self, points: np.ndarray, purpose: Purpose, path_points: int) -> Runs:
        values = self.problem.inputs.from_standard(torch.tensor(points, dtype=torch.float64, device=self.device))
        outputs, verdict = self.problem.run(values, path_points)
        self.charge(len(points), purpose)
        self._note_crashes(values, outputs, verdict.crashed)

        policy, crashed = self.problem.on_crash, verdict.crashed
        margins = self._scaled(verdict.margins)
        score = self.problem.event.score(margins)
        score = torch.where(crashed, -torch.inf if policy == "safe" else 0.0, score)
        score = torch.where(score.isnan(), torch.where(verdict.in_event, 0.0, -torch.inf), score)
        path, peak_time = self._path(values, outputs, verdict, score, path_points)
        failed = verdict.in_event | (crashed & (policy != "safe"))
        self.counts["failed"] += int(failed.sum())
        self._remember(points, verdict)
        if outputs.undecided is not None:
            self.counts.update({"raced": len(points), "undecided": int(outputs.undecided.sum())})
        margins = torch.where(crashed, torch.nan, margins).T
        parts = score, failed, crashed & (policy == "bound"), path, peak_time, margins
        return Runs(*(part.cpu().numpy() for part in parts))

    def _remember(self, points: np.ndarray, verdict: Verdict) -> None:
        if len(rows := np.flatnonzero(verdict.crashed.cpu().numpy())):
            self.nearest_crash = min(self.nearest_crash, float(np.linalg.norm(points[rows], axis=1).min()))
        if len(rows := np.flatnonzero(verdict.in_event.cpu().numpy())):
            kept = min(_KEPT_FAILURES, self.chunk)
            self.failures = np.concatenate([self.failures, points[rows[-kept:]]])[-kept:]

    def _scaled(self, margins: Tensor) -> Tensor:
        """Each clause in units of its spread over the first runs, so that pascals cannot drown metres."""
        if self._scales is None:
            self._scales = torch.ones_like(margins[:, :1])
            if len(margins) > 1:
                finite = margins.detach().nan_to_num(torch.nan, torch.nan, torch.nan)
                spread = (finite - finite.nanmean(1, keepdim=True)).abs().nanmean(1, keepdim=True)
                spread = torch.where(spread > 0, spread, finite.abs().nanmean(1, keepdim=True))
                self._scales = torch.where(spread > 0, spread, 1)
        return margins / self._scales

    def _path(
        self, values: Mapping[str, Tensor], outputs: Outputs, verdict: Verdict, score: Tensor, points: int
    ) -> tuple[Tensor, Tensor]:
        size, event = len(score), self.problem.event
        if not outputs.paths:
            return score[:, None].expand(size, points), torch.zeros_like(score)
        fixed = {name: values[name] for name in event.inputs_used} | outputs.values
        moments = {name: value.repeat_interleave(points, 0) for name, value in fixed.items()}
        moments |= {name: path.flatten() for name, path in outputs.paths.items()}
        path = event.score(self._scaled(event.margins(moments, size * points))).reshape(size, points)
        path = torch.where(path.isfinite() & ~verdict.crashed[:, None], path, -torch.inf)
        if len(outputs.times) > 1:
            return path, path.argmax(1).to(path.dtype) / (points - 1)
        return path, next(iter(outputs.times.values())).nan_to_num() / (self.problem.model.horizon or 1)

    def _note_crashes(self, values: Mapping[str, Tensor], outputs: Outputs, crashed: Tensor) -> None:
        if not crashed.any():
            return
        self.counts["crashed"] += int(crashed.sum())
        if self.fault is None:
            row = int(crashed.nonzero()[0])
            shown = [f"{name} = {float(value[row]):.6g}" for name, value in values.items() if value.dim() == 1][:6]
            self.fault = (outputs.fault or "it gave NaN") + (f" (at {', '.join(shown)})" if shown else "")
        if self.problem.on_crash == "stop":
            raise RunError(f"A model run crashed, and on_crash is 'stop': {self.fault}")
        if self.counts["crashed"] == self.used >= min(_FIRST_RUNS, self.budget):
            raise RunError(f"All of the first {self.used} model runs crashed. The first: {self.fault}")
