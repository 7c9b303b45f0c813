"""Running one method on one case over consecutive seeds, and summing up its errors."""

import multiprocessing
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch

import mlis


@dataclass(frozen=True)
class Case:
    name: str
    content: Mapping[str, Any]
    """What a problem file would hold."""
    truth: float


@dataclass(frozen=True)
class Summary:
    rmse: float
    bias: float
    honest: float
    """The share of runs that are ok, with the truth inside their interval."""
    misleading: float
    """The share that are ok, with the truth outside."""

    def __str__(self) -> str:
        return f"{100 * self.rmse:.3g}% ({self.honest:.0%}, {self.misleading:.0%})"


def summarise(results: list[mlis.Result], truth: float) -> Summary:
    errors = np.array([result.probability / truth - 1 for result in results])
    ok = np.array([result.status == "ok" for result in results])
    covered = np.array([r.interval is not None and r.interval[0] <= truth <= r.interval[1] for r in results])
    return Summary(float(np.sqrt(np.mean(errors**2))), errors.mean(), (ok & covered).mean(), (ok & ~covered).mean())


def _one_run(case: Case, options: dict[str, Any], seed: int) -> mlis.Result:
    torch.set_num_threads(1)
    return mlis.estimate(mlis.load(case.content), seed=seed, **options)


@cache
def _pool() -> ProcessPoolExecutor:
    workers = int(os.environ.get("MLIS_BENCHMARK_PROCESSES") or os.cpu_count() or 1)
    os.environ["OMP_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def run_seeds(case: Case, seeds: Iterable[int], **options: Any) -> list[mlis.Result]:
    """The options are those of `mlis.estimate`."""
    return list(_pool().map(partial(_one_run, case, options), seeds))


def table_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def table_head(*names: str) -> None:
    print()
    table_row(*names)
    print("|---" * len(names) + "|")
