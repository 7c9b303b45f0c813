"""Who runs a slow model: this process, workers on this machine, or a cluster."""

import contextlib
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Protocol

import numpy as np
from torch import Tensor

from mlis.models.crashes import gathered
from mlis.models.function import FunctionModel
from mlis.models.model import Outputs, Runner
from mlis.models.outside import OutsideModel
from mlis.outside.dispatch import Pool, Threads, dispatch
from mlis.outside.tasks import Task
from mlis.problem.problem import Problem

_MOST_PIECES = 32

Pieces = Generator[tuple[np.ndarray, Outputs], None, None]


class Crew(Protocol):
    def run(self, values: Mapping[str, Tensor], rows: np.ndarray, first: int) -> Pieces:
        """Run these rows of a chunk, and yield (rows, their outputs) as pieces finish, in any order.

        Row r is the study's run number `first + r`. Closing the generator kills what is in flight.
        """


@contextlib.contextmanager
def open_crew(
    problem: Problem, workers: int | None, scheduler: object | None, folder: Path | None
) -> Iterator[Crew | None]:
    """The crew for a problem, or None where whole chunks should simply be run in this process."""
    model, wanted = problem.model, problem.event.wanted
    if isinstance(model, FunctionModel):
        yield None if model.batched else _OneByOne(model.bind(wanted, problem.event.resolution))
    elif isinstance(model, OutsideModel):
        with contextlib.closing(Threads(model.job(wanted), workers or 1)) as pool:
            yield _Pooled(pool, model.batched, folder)
    else:
        yield None


class _OneByOne:
    """In this process."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def run(self, values: Mapping[str, Tensor], rows: np.ndarray, first: int) -> Pieces:
        for row in rows.tolist():
            yield np.array([row]), self._runner({name: value[row : row + 1] for name, value in values.items()}, 0)


class _Pooled:
    def __init__(self, pool: Pool, batched: bool, folder: Path | None) -> None:
        self._pool, self._batched = pool, batched
        self._runs = None if folder is None else folder.absolute() / "runs"

    def run(self, values: Mapping[str, Tensor], rows: np.ndarray, first: int) -> Pieces:
        like = next(iter(values.values()))
        arrays = {name: value.detach().cpu().numpy() for name, value in values.items()}

        def task_of(piece: np.ndarray) -> Task:
            return Task.of(arrays, piece, None if self._runs is None else self._runs / f"{first + piece[0]:06d}")

        with contextlib.closing(dispatch(self._pool, self._cut(rows, len(like)), task_of)) as done:
            for piece, parts in done:
                yield piece, gathered(parts, like)

    def _cut(self, rows: np.ndarray, size: int) -> list[np.ndarray]:
        """A result's last bits depend on its batch, so the cut follows the chunk's size and nothing else."""
        rows = np.sort(rows)
        labels = rows * min(size, _MOST_PIECES) // size if self._batched else rows
        return np.split(rows, np.flatnonzero(np.diff(labels)) + 1) if len(rows) else []
