"""Coverage when a run stops at a target error, and the rounds of a study that is run by hand."""

import tempfile

import numpy as np
from scipy import stats
from study import Case, run_parts, run_seeds, summarise, table_head, table_row
from suite import SUITE

import mlis

BY_NAME = {case.name: case for case in SUITE}


def half_space(beta: float) -> Case:
    content = {"inputs": {"u": {"dist": "normal", "mean": 0, "std": 1, "size": 2}}, "model": "u[0]"}
    return Case(f"half-space at {beta:g}", content | {"event": f"y >= {beta}"}, float(stats.norm.sf(beta)))


def targets() -> None:
    table_head("Method", "Problem", "Target", "Seeds", "Error", "Bias", "Median runs")
    rows = [
        ("monte-carlo", half_space(2), 0.1, 400),
        ("subset", half_space(3), 0.1, 200),
        ("lais", BY_NAME["RP22"], 0.01, 200),
        ("auto", BY_NAME["four-branch"], 0.01, 40),
        ("auto", BY_NAME["rastrigin"], 0.03, 40),
    ]
    for method, case, target, seeds in rows:
        results = run_seeds(case, range(seeds), method=method, budget=10**6, target_error=target)
        summary, runs = summarise(results, case.truth, case.error), [r.model_runs["total"] for r in results]
        table_row(method, case.name, f"{target:.0%}", seeds, summary, f"{summary.bias:+.2%}", f"{np.median(runs):,.0f}")


def by_hand() -> None:
    table_head("Problem", "Largest error in 5 seeds", "Most rounds")
    for case in (BY_NAME["RP22"], BY_NAME["four-branch"]):
        solver, errors, rounds = mlis.load(case.content), [], []
        problem = mlis.load({**case.content, "model": {"external": ["g"]}})
        for seed in range(5):
            with tempfile.TemporaryDirectory() as out:
                rounds.append(0)
                while isinstance(runs := mlis.ask(problem, budget=300, seed=seed, out=out), dict):
                    mlis.tell(problem, {"run": runs.pop("run"), **solver.evaluate(runs)}, out=out)
                    rounds[-1] += 1
            errors.append(abs(runs.to_dict()["probability"] / case.truth - 1))
        table_row(case.name, f"{max(errors):.2%}", max(rounds))


if __name__ == "__main__":
    run_parts(targets, by_hand)
