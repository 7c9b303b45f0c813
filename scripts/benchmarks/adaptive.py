"""Errors of cross-entropy, flow and bayesian-preimage.

Usage: python scripts/benchmarks/adaptive.py [targets] [cross-entropy] [flow] [preimage]
"""

import math
from collections.abc import Sequence
from typing import Any

from ode_cases import HARD, PUBLISHED, with_references
from scipy import integrate, stats
from study import Case, run_parts, run_seeds, summarise, table_head, table_row

SEEDS = range(20)
LOTKA_VOLTERRA, _, _, RING, _ = PUBLISHED
GAUSSIAN = {"name": "cross-entropy", "family": "gaussian"}
LAPLACE, MCMC = ({"name": "bayesian-preimage", "variant": variant} for variant in ("laplace", "mcmc"))


def _static(name: str, size: int, expression: str, truth: float) -> Case:
    inputs = {"x": {"dist": "normal", "mean": 0, "std": 1, "size": size}}
    return Case(
        f"{name}, {size} inputs", {"inputs": inputs, "model": {"expression": expression}, "event": "y >= 4"}, truth
    )


def static_cases() -> list[Case]:
    """Events of standard normals whose probabilities are known exactly."""
    tail = stats.norm.sf(4)
    bowl = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(4 - 0.1 * v * v), -12, 12)[0]
    return [
        *(_static("half-space", size, f"sum(x) / {math.sqrt(size)}", tail) for size in (2, 10, 30, 100)),
        *(_static("two-sided", size, f"abs(sum(x)) / {math.sqrt(size)}", 2 * tail) for size in (2, 100)),
        *(_static("any of three", size, "max(x[0], x[1], x[2])", 1 - (1 - tail) ** 3) for size in (5, 50)),
        *(_static("concave", size, "x[0] + 0.1 * x[1]^2", bowl) for size in (2, 100)),
        _static("outside a sphere", 20, "norm(x) - 3.5", stats.chi2.sf(7.5**2, 20)),
    ]


def _table(cases: Sequence[Case], columns: Sequence[tuple[str, Any, int]]) -> None:
    table_head("Case", *(f"{name}, {budget:,} runs" for name, _, budget in columns))
    for case in cases:
        runs = [run_seeds(case, SEEDS, method=method, budget=budget) for _, method, budget in columns]
        table_row(case.name, *(summarise(results, case.truth, case.error) for results in runs))


def targets() -> None:
    table_head("Method", "Case", "Budget", "Target", "Measured", "Bias")
    for label, method, case, budget, target in (
        ("bayesian-preimage, laplace", LAPLACE, LOTKA_VOLTERRA, 6000, "6%"),
        ("bayesian-preimage, mcmc", MCMC, LOTKA_VOLTERRA, 6000, "6%"),
        ("laplace, no pilot runs", LAPLACE | {"calibrate": False}, LOTKA_VOLTERRA, 6000, "6%"),
        ("mcmc, no pilot runs", MCMC | {"calibrate": False}, LOTKA_VOLTERRA, 6000, "6%"),
        ("cross-entropy", "cross-entropy", RING, 2000, "10%"),
        ("flow", "flow", RING, 10_000, "5%"),
        ("cross-entropy, at the flow's budget", "cross-entropy", RING, 10_000, "none"),
    ):
        summary = summarise(run_seeds(case, SEEDS, method=method, budget=budget), case.truth)
        table_row(label, case.name, f"{budget:,}", target, summary, f"{summary.bias:+.1%}")


def cross_entropy() -> None:
    static = static_cases()
    few = [case for case in static if case.content["inputs"]["x"]["size"] <= 10]
    _table([*few, *PUBLISHED[:3], *with_references("held_out")], [("gaussian", "cross-entropy", 2000)])
    columns = [("vmfn", "cross-entropy", 2000), ("vmfn", "cross-entropy", 10_000), ("gaussian", GAUSSIAN, 2000)]
    _table([*(case for case in static if case not in few), PUBLISHED[-1], *HARD], columns)


def flow() -> None:
    cases = [static_cases()[7], PUBLISHED[-1], with_references("held_out")[0]]
    _table(cases, [("flow", "flow", 10_000), ("its mixture alone", GAUSSIAN, 10_000)])


def preimage() -> None:
    cases = [*PUBLISHED[1:], *HARD, *with_references("held_out")]
    _table(cases, [("laplace", LAPLACE, 6000), ("mcmc", MCMC, 6000)])


if __name__ == "__main__":
    run_parts(targets, cross_entropy, flow, preimage)
