"""Running a method on a problem: the library's two entry points."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from mlis.errors import InputError, RunError, at
from mlis.estimation.estimate import Estimate
from mlis.methods.auto import Auto
from mlis.methods.inverse_map.method import InverseMap
from mlis.methods.method import Method
from mlis.methods.outcome import conclude, with_half_step
from mlis.methods.registry import read_method
from mlis.numerics.streams import Streams, fresh_seed
from mlis.problem.problem import Problem, Seed
from mlis.result import Result
from mlis.runs import folder
from mlis.runs.device import choose_device
from mlis.runs.evaluator import Evaluator
from mlis.runs.monitor import Monitor
from mlis.settings import Count, Settings

DEFAULT_BUDGET = 2000


class RunSettings(Settings):
    method: Any = "auto"
    budget: Count = DEFAULT_BUDGET
    seed: Seed | None = None


class Job:
    """A run that has passed every check that needs no model run, and has written nothing yet."""

    def __init__(
        self,
        problem: Problem,
        settings: RunSettings,
        device: str | torch.device | None = None,
        *,
        read: Path | None = None,
        write: Path | None = None,
        half_step: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, but found a {type(problem).__name__}. mlis.load reads a file.")
        self.problem, self.budget = problem, settings.budget
        self._finer = problem.at_half_step() if half_step else None
        self._share = self.budget // 2 if half_step else self.budget
        if not self._share:
            raise InputError("two estimates need a budget of at least 2.", ("budget",))
        self.seed = fresh_seed() if settings.seed is None else settings.seed
        self.device = choose_device(device)
        with at("method"):
            method = read_method(settings.method)
            trainable = _trainable(method, problem) if read or write else None
            self.method = trainable if read and trainable else (trainable or method).for_problem(problem, self._share)
        self._work: Callable[[Evaluator, Streams], Estimate] = self.method.run
        if trainable and read:
            self._work = trainable.from_checkpoint(read, problem)
        elif trainable and write:
            self._work = trainable.to_checkpoint(write)

    def run(self, out: Path | None = None, progress: bool = False) -> Result:
        started = time.perf_counter()
        if out is not None:
            folder.prepare(out, "out")

        def answer(problem: Problem, seed: int, files: Path | None) -> tuple[Estimate, Result]:
            with Monitor(self._share, files, progress) as monitor:
                evaluator = Evaluator(problem, self._share, self.device, monitor)
                found = self._work(evaluator, Streams(seed))
            return found, conclude(found, evaluator, self.method.name, seed, time.perf_counter() - started)

        found, result = answer(self.problem, self.seed, out)
        if self._finer is not None:
            result = with_half_step(result, answer(self._finer, self.seed + 2**64, None)[1])
        if out is not None:
            try:
                folder.save_result(out, result, found.failures)
            except OSError as error:
                raise RunError(f"Cannot save the result in {out}: {error.strerror}. It was:\n{result}") from None
        return result


def _trainable(method: Method, problem: Problem) -> InverseMap:
    if problem.race is not None:
        raise InputError("checkpoints hold the inverse map of an ODE, and this model is a process.")
    if isinstance(method, Auto):
        return InverseMap()
    if not isinstance(method, InverseMap) or not method.network:
        raise InputError("checkpoints hold the network of inverse-map, and this method has none.")
    return method


def estimate(
    problem: Problem,
    method: str | Method | dict[str, Any] = "auto",
    *,
    budget: int = DEFAULT_BUDGET,
    seed: int | None = None,
    checkpoint: str | Path | None = None,
    out: str | Path | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
    half_step: bool = False,
) -> Result:
    """Estimate the probability of the problem's event in at most `budget` model runs.

    With a `checkpoint` that `train` wrote, the whole budget goes to sampling. With no `seed`, a fresh one is
    drawn and recorded in the result. Nothing is written unless `out` names a folder. For an SDE, `half_step`
    spends half the budget on a second estimate at half the step.
    """
    settings = RunSettings(method=method, budget=budget, seed=seed)
    return Job(problem, settings, device, read=_path(checkpoint), half_step=half_step).run(_path(out), progress)


def train(
    problem: Problem,
    method: str | Method | dict[str, Any] = "inverse-map",
    *,
    checkpoint: str | Path,
    budget: int = DEFAULT_BUDGET,
    seed: int | None = None,
    out: str | Path | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Result:
    """Do what `estimate` does with inverse-map, and write the trained map to `checkpoint` on the way."""
    settings = RunSettings(method=method, budget=budget, seed=seed)
    return Job(problem, settings, device, write=Path(checkpoint)).run(_path(out), progress)


def _path(name: str | Path | None) -> Path | None:
    return None if name is None else Path(name)
