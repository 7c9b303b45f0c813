"""Measure lais, lsis and icered on the examples of the LAIS paper, and on Lorenz-96.

Usage: python scripts/benchmarks/design_points.py [quick] [growth] [plot] [slow] [wide]
"""

import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ode_cases import HARD, shipped
from study import Case, run_parts, run_seeds, summarise, table_head, table_row

import mlis

SEEDS = range(20)
BUDGETS = (1000, 2000, 4000, 8000)
PLOT = Path(__file__).parents[2] / "docs" / "images" / "lais_comparison.png"
PRINTED = {"name": "lais", "preset": "paper"}
METHODS: dict[str, Any] = {
    "lais": "lais",
    "lais, as printed": PRINTED,
    "lais, as printed, standard weights": PRINTED | {"weights": "standard"},
    "lsis": "lsis",
    "icered": "icered",
}


def quadratic(size: int) -> Case:
    case = shipped("lais_quadratic", 6.620614e-6, f"inputs.theta.size={size}", f"constants.n={size}")
    return replace(case, name=f"quadratic, n = {size:,}")


DIFFUSION = shipped("lais_diffusion", 1.62957e-4)
TSUNAMIS = [shipped("tsunami_narrow_fault", 5.071e-5), shipped("tsunami_wide_fault", 1.249e-4)]
LORENZ = [shipped("lorenz96_100", 1.032e-5), shipped("lorenz96_1000", 1.032e-5), *HARD]


def errors(cases: list[Case], labels: list[str], seeds: range = SEEDS) -> None:
    table_head("Case", "Method", "RMSE", "Bias", "Ok and covered", "Ok and missed", "Runs before sampling", "Seconds")
    for case in cases:
        for label in labels:
            results = run_seeds(case, seeds, method=METHODS[label], budget=2000)
            found = summarise(results, case.truth)
            spent = np.mean([result.model_runs["training"] + result.model_runs["gradient"] for result in results])
            seconds = np.median([result.seconds for result in results])
            shares = f"{found.rmse:.1%}", f"{found.bias:+.1%}", f"{found.honest:.0%}", f"{found.misleading:.0%}"
            table_row(case.name, label, *shares, f"{spent:.0f}", f"{seconds:.2g}")


def quick() -> None:
    errors([*map(quadratic, (2, 334, 1000)), DIFFUSION], list(METHODS))


def slow() -> None:
    errors([*TSUNAMIS, *LORENZ], ["lais"])


def wide() -> None:
    """More seeds, since 20 cannot tell 5% of misses from 15%."""
    errors(TSUNAMIS[1:], ["lais"], range(20, 50))


def growth() -> None:
    """On the quadratic, whose model costs next to nothing. Memory is what Python and NumPy allocate."""
    torch.set_num_threads(1)
    table_head("Inputs", "Processor seconds", "Peak MB")
    costs = []
    for size in (100, 1000):
        problem, seconds, peaks = mlis.load(quadratic(size).content), [], []
        mlis.estimate(problem, "lais", seed=0)  # the first run pays for imports
        for seed in SEEDS:
            started = time.process_time()
            mlis.estimate(problem, "lais", seed=seed)
            seconds.append(time.process_time() - started)
            tracemalloc.start()
            mlis.estimate(problem, "lais", seed=seed)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        costs.append(np.median([seconds, peaks], axis=1))
        table_row(f"{size:,}", *(f"{cost:.3g}" for cost in costs[-1]))
    table_row("ratio", *(f"{ratio:.1f}" for ratio in costs[1] / costs[0]))


def plot() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    table_head("Case", "Method", *(f"{budget:,}" for budget in BUDGETS))
    for axes, case in zip(figure.subplots(1, 2, sharey=True), (quadratic(334), DIFFUSION), strict=True):
        for (label, method), marker in zip(METHODS.items(), "osD^v", strict=True):
            studies = (run_seeds(case, SEEDS, method=method, budget=budget) for budget in BUDGETS)
            rmses = [100 * summarise(results, case.truth).rmse for results in studies]
            table_row(case.name, label, *(f"{rmse:.1f}%" for rmse in rmses))
            axes.loglog(BUDGETS, rmses, marker=marker, label=label)
        axes.set(title=case.name.removeprefix("lais_"), xlabel="model runs, with gradients and the search")
        axes.set_xticks(BUDGETS, [f"{budget:,}" for budget in BUDGETS])
        axes.yaxis.set_major_formatter("{x:g}%")
        axes.set_yticks([0.5, 1, 2, 5, 10, 20])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative RMSE")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)


if __name__ == "__main__":
    run_parts(quick, slow, wide, growth, plot)
