"""The errors of inverse-map at 2,000 runs, over seeds 0 to 19.

Give the tables wanted as arguments: default, network, paper, dropout, checkpoint. With none, all are made.
Each cell is the relative RMSE, then the shares of runs that are ok with the truth inside and outside the interval.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ode_cases import HARD, PUBLISHED, shipped, with_references
from study import Case, run_parts, run_seeds, summarise, table_head, table_row

import mlis

SEEDS = range(20)


def table(cases: list[Case], columns: dict[str, dict[str, Any]], seeds: range = SEEDS) -> None:
    table_head("Case", "P", *columns)
    rows = []
    for case in cases:
        methods = ({"name": "inverse-map", **settings} for settings in columns.values())
        rows.append([summarise(run_seeds(case, seeds, method=method), case.truth, case.error) for method in methods])
        table_row(case.name, f"{case.truth:.3g}", *rows[-1])
    means = [
        f"{100 * np.exp(np.mean([np.log(s.rmse) for s in column])):.3g}% "
        f"({np.mean([s.honest for s in column]):.0%}, {np.mean([s.misleading for s in column]):.0%})"
        for column in zip(*rows, strict=True)
    ]
    table_row("All (geometric mean)", "", *means)


def default() -> None:
    for cases in (PUBLISHED, with_references("held_out"), HARD):
        table(cases, {"Default": {}})


def network() -> None:
    """With plain importance sampling at the end, since the surrogate would hide the proposal's worth."""
    table(PUBLISHED, {"Network": {"surrogate": False}, "No network": {"surrogate": False, "network": False}})


def with_and_without_floor(problem: mlis.Problem, seed: int) -> tuple[mlis.Result, mlis.Result]:
    """The covariance's floor matters only after training, so both share one network."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "map.pt"
        floored = mlis.train(problem, mlis.InverseMap(preset="paper"), checkpoint=path, seed=seed)
        left, method = 2000 - floored.model_runs["training"], mlis.InverseMap(preset="paper", floor=0)
        return floored, mlis.estimate(problem, method, checkpoint=path, budget=left, seed=seed)


def paper() -> None:
    table_head("Case", "Paper preset", "Paper preset, floor: 0")
    for case in PUBLISHED:
        columns = zip(*run_seeds(case, SEEDS, with_and_without_floor), strict=True)
        table_row(case.name, *(summarise(list(results), case.truth) for results in columns))


def dropout() -> None:
    """On other seeds than the rest, since the default was chosen from this table."""
    table(
        PUBLISHED,
        {f"Dropout {rate}": {"dropout": rate, "surrogate": False} for rate in (0, 0.02, 0.1)},
        range(1000, 1020),
    )


def checkpoint() -> None:
    table_head("Case", "From checkpoints/lotka_volterra.pt")
    path = Path(__file__).parents[2] / "checkpoints" / "lotka_volterra.pt"
    for case in (PUBLISHED[0], shipped("lotka_volterra", 1.31023e-8, "event=peak(predator) >= 18.5"), PUBLISHED[1]):
        table_row(case.name, summarise(run_seeds(case, SEEDS, checkpoint=path), case.truth))


if __name__ == "__main__":
    run_parts(default, network, paper, dropout, checkpoint)
