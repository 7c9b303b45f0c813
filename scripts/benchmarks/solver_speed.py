"""`problem.evaluate` against torchdiffeq, diffrax and a JAX scan, on one core. Needs the `benchmarks` extra.

mlis runs with its defaults. Each rival gets the fastest of several settings and batch sizes whose peaks are
right to 3e-6 of their value.
"""

import itertools
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

CORES = sorted(os.sched_getaffinity(0))
os.sched_setaffinity(0, CORES[:1])  # before JAX starts its threads, which then stay on this core

import numpy as np  # noqa: E402
import rivals  # noqa: E402
import torch  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402
from study import table_head, table_row  # noqa: E402

import mlis  # noqa: E402

ACCURACY = 3e-6
CHECKED = 200
TURNS = 15
TOLERANCES = (1e-5, 3e-6, 1e-6, 3e-7, 1e-7)


def lotka_volterra(xp: Any, x: Any) -> Any:
    return xp.stack([1.2 * x[0] - 0.4 * x[0] * x[1], 0.2 * x[0] * x[1] - 0.4 * x[1]])


def lorenz96(xp: Any, x: Any) -> Any:
    return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + 8


def exact_peak(system: rivals.System, start: np.ndarray) -> float:
    """By SciPy at a tolerance of 1e-12, with an event wherever the slope is zero."""
    solution = solve_ivp(
        lambda _, x: system.rate(np, x),
        (0, system.horizon),
        start,
        method="DOP853",
        rtol=1e-12,
        atol=1e-12,
        events=lambda _, x: system.rate(np, x)[system.watched],
    )
    turns = solution.y_events[0].reshape(-1, len(start))
    return max(*solution.y[system.watched], *turns[:, system.watched])


@dataclass(frozen=True)
class Contender:
    run: Callable[[], object]
    count: int
    error: float
    threads: int = 1

    def speed(self) -> float:
        """Paths a second, in one call."""
        os.sched_setaffinity(0, CORES[: self.threads])
        torch.set_num_threads(self.threads)
        started = time.perf_counter()
        self.run()
        return self.count / (time.perf_counter() - started)


def fastest(
    ladders: Iterable[Iterable[rivals.Peaks]], starts: np.ndarray, exact: np.ndarray, batches: Iterable[int]
) -> Contender:
    """Each ladder of settings goes from loose to tight, and its first accurate rung enters."""
    entries = []
    for ladder in ladders:
        for peaks in ladder:
            if (error := np.abs(peaks(starts[:CHECKED]) / exact - 1).max()) <= ACCURACY:
                entries += [Contender(partial(peaks, starts[:size]), size, error) for size in batches]
                break
    return max(entries, key=lambda entry: max(entry.speed() for _ in range(3)))


def compare(
    name: str,
    system: rivals.System,
    as_starts: Callable[[Any], np.ndarray],
    count: int,
    batches: tuple[int, ...],
    grids: tuple[int, ...],
) -> None:
    problem = mlis.load(name)
    inputs = problem.sample(count, seed=0)
    starts = as_starts(inputs)
    exact = np.array([exact_peak(system, start) for start in starts[:CHECKED]])
    (peaks,) = problem.evaluate(inputs).values()
    errors = np.abs(peaks.numpy()[:CHECKED] - exact)

    ours = Contender(partial(problem.evaluate, inputs), count, (errors / exact).max())
    best = partial(fastest, starts=starts, exact=exact, batches=batches)
    contenders = {
        "mlis": ours,
        "mlis, two threads": replace(ours, threads=2),
        "torchdiffeq": best([map(partial(rivals.with_torchdiffeq, system, intervals=n), TOLERANCES) for n in grids]),
        "diffrax": best([map(partial(rivals.with_diffrax, system, intervals=n), TOLERANCES) for n in grids]),
        "JAX scan": best([(rivals.with_jax_scan(system, int(grids[0] / 2 * 1.15**k)) for k in itertools.count())]),
    }
    # They take turns, so that a busy spell on the machine falls on all alike.
    speeds = np.max([[contender.speed() for contender in contenders.values()] for _ in range(TURNS)], axis=0)
    print(f"\n{name}: the largest absolute error of mlis is {errors.max():.1e}")
    table_head("Solver", "Paths a second", "Largest relative error", "mlis on one thread, over it")
    for (label, contender), speed in zip(contenders.items(), speeds, strict=True):
        table_row(label, f"{speed:,.0f}", f"{contender.error:.1e}", f"{speeds[0] / speed:.2f}")


def main() -> None:
    compare(
        "lotka_volterra",
        rivals.System(lotka_volterra, watched=1, horizon=10),
        lambda inputs: np.column_stack([inputs["prey0"], inputs["predator0"]]),
        count=400_000,
        batches=(1000, 4000, 16_000),
        grids=(200, 280, 400),
    )
    compare(
        "lorenz96_100",
        rivals.System(lorenz96, watched=0, horizon=1),
        lambda inputs: 2 + 4 * np.sin(2 * np.pi * np.arange(100) / 5) + inputs["offset"].numpy(),
        count=51_200,
        batches=(32, 128, 512),
        grids=(50, 70, 100),
    )


if __name__ == "__main__":
    main()
