"""`auto` on the suite, on problems made to mislead a surrogate, and on the Lotka-Volterra cases.

Give the parts wanted as arguments: suite, small, stress, odes. With none, all are run.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from ode_cases import PUBLISHED
from scipy import stats
from study import Case, run_seeds, summarise, table_head, table_row
from suite import OPENTURNS_BEST, SUITE

import mlis

SEEDS = range(10)
FLOOR = 1e-3


def measure(cases: list[Case], budget: int) -> np.ndarray:
    """Print each case's error and the statuses over all. Gives the floored errors."""
    table_head("Problem", "auto", "OpenTURNS's best at 2,000 runs")
    errors, runs, widths = [], [], []
    for case in cases:
        results = run_seeds(case, SEEDS, budget=budget)
        summary, (method, theirs) = summarise(results, case.truth, case.error), OPENTURNS_BEST.get(case.name, ("", 0))
        table_row(case.name, summary, f"{100 * theirs:.3g}% ({method})" if method else "")
        errors.append(max(summary.rmse, FLOOR))
        off = [r.status == "ok" and not 0.5 < r.probability / case.truth < 2 for r in results]
        runs.append((summary.honest, summary.misleading, sum(off), max(r.model_runs["rounds"] for r in results)))
        widths.append(np.median([r.relative_error or np.inf for r in results]) / max(summary.rmse, 1e-12))
    honest, misleading, off_twofold, rounds = np.array(runs).T
    ok = honest + misleading
    print(f"\nMean error {100 * np.exp(np.log(errors).mean()):.3g}%; {sum(e <= 0.05 for e in errors)} within 5%.")
    print(f"{ok.mean():.1%} are ok; {honest.sum() / ok.sum():.1%} of those cover; {off_twofold.sum():.0f} off twofold.")
    print(f"The median error bar is {np.median(widths):.2f} times the scatter. At most {rounds.max():.0f} rounds.")
    return np.array(errors)


def suite() -> None:
    ratios = np.array([max(OPENTURNS_BEST[case.name][1], FLOOR) for case in SUITE]) / measure(SUITE, 2000)
    print(f"OpenTURNS's error over ours: {np.exp(np.log(ratios).mean()):.1f}.")


def small() -> None:
    measure([case for case in SUITE if mlis.load(case.content).inputs.dimension <= 10], 200)


def odes() -> None:
    measure(PUBLISHED[:4], 2000)


def stress_cases() -> Iterator[Case]:
    """Each is turned by a random rotation, so that no input is special."""
    tail, both = stats.norm.sf, 1 - stats.norm.cdf(4) ** 2
    rows: list[tuple[str, int, str, float]] = [
        ("steep output", 50, "exp(4.5) - exp(v[0])", tail(4.5)),
        ("two sides", 50, "4 - abs(v[0])", 2 * tail(4)),
        ("corner of three planes", 30, "2 - min(v[:3])", tail(2) ** 3),
        ("ten modes", 10, "4.2 - max(v)", 1 - stats.norm.cdf(4.2) ** 10),
        ("fifty modes", 50, "4.2 - max(v)", 1 - stats.norm.cdf(4.2) ** 50),
        ("pass or fail only", 10, "sign(3.5 - v[0])", tail(3.5)),
        ("plateau", 30, "min(1.5, 4 - v[0])", tail(4)),
        ("hidden steep mode", 10, "min(4 - v[0], 20*(4 - v[1]))", both),
        ("hidden steep mode", 50, "min(4 - v[0], 20*(4 - v[1]))", both),
        ("island", 2, "min(4 - v[0], 100*(norm(v - [-2, 3]) - 0.3))", tail(4) + stats.ncx2.cdf(0.09, 2, 13)),
        ("noise", 10, "4 - v[0] + 0.5*sign(sin(1e5*v[1]))", (tail(3.5) + tail(4.5)) / 2),
    ]
    for name, size, margin, truth in rows:
        content: dict[str, Any] = {
            "inputs": {"u": {"dist": "normal", "mean": 0, "std": 1, "size": size}},
            "constants": {"Q": stats.ortho_group.rvs(size, random_state=0)},
            "model": {"expression": {"v": "Q @ u", "g": margin}},
            "event": "g <= 0",
        }
        yield Case(f"{name}, {size} inputs", content, float(truth))


def stress() -> None:
    table_head("Problem", "auto")
    far, caught = 0, 0
    for case in stress_cases():
        results = run_seeds(case, range(5))
        table_row(case.name, summarise(results, case.truth))
        wrong = [result for result in results if abs(result.probability / case.truth - 1) > 0.1]
        far, caught = far + len(wrong), caught + sum(not summarise([result], case.truth).misleading for result in wrong)
    print(f"\nOf {far} runs that are off by over 10%, {caught} are flagged or covered.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (suite, small, stress, odes)}
    for name in sys.argv[1:] or parts:
        parts[name]()
