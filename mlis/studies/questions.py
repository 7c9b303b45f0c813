"""The questions that can be put to a problem. The command and the Python functions are both written over these."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from mlis.errors import InputError
from mlis.journal.export import column_names
from mlis.methods.outcome import with_half_step
from mlis.models.external import ONLY_BY_HAND, RUN_COLUMN, ExternalModel
from mlis.problem.problem import Problem
from mlis.result import Answer, Result
from mlis.runs.source import Waiting
from mlis.studies.asking import clear_requests, write_requests
from mlis.studies.probability import Probability
from mlis.studies.settings import DEFAULT_BUDGET, Means, RunSettings
from mlis.studies.study import MakeTask, run_study
from mlis.studies.telling import require_external

_HALF_STEP_FOLDER = "half-step"


def find_probability(
    problem: Problem,
    settings: RunSettings,
    means: Means,
    read: Path | None = None,
    write: Path | None = None,
    half_step: bool = False,
) -> Result:
    _require_runnable(problem)
    make_task = _probability(problem, read, write)
    if not half_step:
        return run_study(problem, make_task, settings, means, always_run=write is not None)

    finer, budget = problem.at_half_step(), (settings.budget or DEFAULT_BUDGET) // 2
    if not budget:
        raise InputError("two estimates need a budget of at least 2.", ("budget",))
    half = settings.model_copy(update={"budget": budget, "max_time": settings.max_time and settings.max_time / 2})

    def checked_at_half_step(result: Result) -> Result:
        beside = dataclasses.replace(means, out=means.out and means.out / _HALF_STEP_FOLDER)
        own = half.model_copy(update={"seed": result.seed + 2**64, "method": half.method or result.method})
        return with_half_step(result, run_study(finer, _probability(finer), own, beside))

    return run_study(problem, make_task, half, means, checked_at_half_step)


def ask_for_runs(problem: Problem, settings: RunSettings, means: Means) -> dict[str, np.ndarray] | Answer:
    assert means.out is not None
    require_external(problem)
    if settings.max_time is not None:
        raise InputError("mlis cannot time runs that you make yourself. Remove it.", ("max_time",))
    try:
        answer: Answer = run_study(problem, _probability(problem), settings, means)
    except Waiting as waiting:
        return write_requests(means.out, waiting)
    names = [column for name, shape in problem.inputs.shapes.items() for column in column_names(name, shape)]
    clear_requests(means.out, [RUN_COLUMN, *names])
    return answer


def _probability(problem: Problem, read: Path | None = None, write: Path | None = None) -> MakeTask[Result]:
    def make_task(method: Any, last: dict[str, Any]) -> Probability:
        is_resumed = method is None and last.get("task") == "estimate"
        return Probability(problem, last["method"] if is_resumed else method, read, write)

    return make_task


def _require_runnable(problem: Problem) -> None:
    if isinstance(problem.model, ExternalModel):
        raise InputError(ONLY_BY_HAND, ("model",))
