"""The rest of the answer, against exact values: importance factors, modes, the curve's band, and levels.

Give the tables wanted as arguments: factors, curves, levels. With none, all are made.
"""

from typing import Any

import numpy as np
from ode_cases import PUBLISHED
from scipy import stats
from study import Case, run_parts, run_seeds, table_head, table_row

import mlis

SEEDS = range(10)
STANDARD = {"dist": "normal", "mean": 0, "std": 1}
METHODS = {"auto": 2000, "lais": 2000, "cross-entropy": 2000, "subset": 10_000}

SPREADS = {"a": 0.5, "b": 1.0, "c": 2.0, "d": 3.0}
LENGTH = float(np.linalg.norm([*SPREADS.values()]))
PLANE = Case(
    "a plane",
    {
        "inputs": {name: STANDARD | {"std": spread} for name, spread in SPREADS.items()},
        "model": f"(a - b + c + d)/{LENGTH}",
        "event": "y >= 4",
    },
    stats.norm.sf(4),
)
TWO_MODES = Case(
    "two limits",
    {
        "inputs": {"axial": STANDARD, "lateral": STANDARD},
        "model": {"expression": {"stress": "1.52e8 + 4e7*axial", "sag": "0.015 + 0.001*lateral"}},
        "event": "stress > 3e8 or sag > 0.02",
    },
    1.08086e-4,
)


def share_above(result: mlis.Result, name: str, middle: float) -> float:
    return sum(mode["share"] for mode in result.modes or [] if mode["point"][name] > middle)


def factors() -> None:
    table_head("Method", "Importance, on a plane", "Shares, `stress or sag`", "Shares, lotka_volterra_two_mode")
    for method, budget in METHODS.items():
        plane, limits, lobes = (
            run_seeds(case, SEEDS, method=method, budget=budget) for case in (PLANE, TWO_MODES, PUBLISHED[2])
        )
        errors = (
            [r.importance[name] - (spread / LENGTH) ** 2 for r in plane for name, spread in SPREADS.items()],
            [share_above(result, "axial", 2) - stats.norm.sf(3.7) / TWO_MODES.truth for result in limits],
            [share_above(result, "predator0", 3.08) - 0.382 for result in lobes],
        )
        table_row(method, *(f"{np.abs(each).max():.3f}" for each in errors))


def curves() -> None:
    table_head("Method", "Points whose band holds the truth", "Median decades spanned")
    for method, budget in METHODS.items():
        held, spans = [], []
        for result in run_seeds(PLANE, SEEDS, method=method, budget=budget):
            truth = stats.norm.sf(result.curve["threshold"])
            held.append(((result.curve["lower"] <= truth) & (truth <= result.curve["upper"])).mean())
            spans.append(np.ptp(np.log10(truth)))
        table_row(method, f"{np.mean(held):.0%}", f"{np.median(spans):.1f}")


def _static(name: str, model: str, size: int, threshold: float) -> Case:
    return Case(name, {"inputs": {"u": STANDARD | {"size": size}}, "model": model, "event": "y >= 0"}, threshold)


def levels() -> None:
    """A case's `truth` is its threshold here."""
    rows: list[tuple[Case, float, int, int]] = [
        (Case("lotka_volterra", PUBLISHED[0].content, 18.5), 1.31023e-8, 2000, 40),
        (Case("lotka_volterra", PUBLISHED[0].content, 18.5), 1.31023e-8, 200, 40),
        (_static("largest of 3 normals", "max(u)", 3, stats.norm.isf(1e-6 / 3)), 1e-6, 2000, 20),
        (_static("sum of 30 squares", "sum(u^2)", 30, stats.chi2.isf(1e-5, 30)), 1e-5, 2000, 20),
        (_static("sum of 600 normals", "sum(u)/sqrt(600)", 600, stats.norm.isf(1e-5)), 1e-5, 2000, 40),
    ]
    table_head("Case", "P", "Budget", "Seeds", "Threshold", "Largest error", "Median half-width", "Covered, missed")
    for case, probability, budget, seeds in rows:
        results: list[Any] = run_seeds(case, range(seeds), mlis.level, probability=probability, budget=budget)
        ok = [result for result in results if result.status == "ok"]
        covered = sum(result.interval[0] <= case.truth <= result.interval[1] for result in ok)
        error = max(abs(result.threshold - case.truth) for result in ok)
        width = np.median([np.ptp(result.interval) / 2 for result in ok])
        cells = f"{case.truth:.5g}", f"{error:.2g}", f"{width:.2g}", f"{covered}, {len(ok) - covered}"
        table_row(case.name, f"{probability:.3g}", f"{budget:,}", seeds, *cells)


if __name__ == "__main__":
    run_parts(factors, curves, levels)
