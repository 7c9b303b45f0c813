"""`subset` beside OpenTURNS's subset sampling on the suite, at equal model runs. Needs the `benchmarks` extra.

OpenTURNS needs the size of each level, and is given the one that spends 2,000 runs if the true probability is
known. mlis gets only a budget: the mean number of runs that OpenTURNS took on that problem. Runs in which
OpenTURNS raises are left out of its error.
"""

import math

import numpy as np
import openturns as ot
import torch
from study import Case, run_seeds, summarise, table_head, table_row
from suite import SUITE

import mlis

BUDGET = 2000
SEEDS = range(20)


def with_openturns(case: Case, seed: int) -> tuple[float, bool, int] | None:
    """The estimate, whether its 95% interval holds the truth, and the runs taken. It works in standard space."""
    problem, runs = mlis.load(case.content), [0]

    def margins(points: ot.Sample) -> np.ndarray:
        runs[0] += len(points)
        return problem.evaluate(problem.inputs.from_standard(torch.tensor(np.array(points))))["g"].numpy()[:, None]

    dimension = problem.inputs.dimension
    output = ot.CompositeRandomVector(
        ot.PythonFunction(dimension, 1, func_sample=margins), ot.RandomVector(ot.Normal(dimension))
    )
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setMaximumOuterSampling(round(BUDGET / max(math.ceil(-math.log10(case.truth)), 1) / 10))
    algorithm.setBlockSize(10)
    ot.RandomGenerator.SetSeed(seed)
    try:
        algorithm.run()
    except TypeError:  # it can find its own variance negative
        return None
    result = algorithm.getResult()
    estimate = result.getProbabilityEstimate()
    return estimate, abs(estimate - case.truth) <= 1.96 * result.getStandardDeviation(), runs[0]


def main() -> None:
    table_head("Problem", "Runs", "mlis", "OpenTURNS (covered)")
    rows = []
    for case in SUITE:
        estimates, covered, runs = np.array([found for seed in SEEDS if (found := with_openturns(case, seed))]).T
        theirs = math.sqrt(np.mean((estimates / case.truth - 1) ** 2))
        ours = summarise(run_seeds(case, SEEDS, method="subset", budget=round(runs.mean())), case.truth)
        table_row(case.name, round(runs.mean()), ours, f"{100 * theirs:.3g}% ({covered.mean():.0%})")
        rows.append((ours.rmse, theirs, ours.honest, ours.misleading, covered.mean()))
    errors, shares = np.array(rows)[:, :2], np.array(rows)[:, 2:].mean(0)
    means = 100 * np.exp(np.log(errors).mean(0))
    table_row(
        "Geometric mean",
        "",
        f"{means[0]:.3g}% ({shares[0]:.0%}, {shares[1]:.0%})",
        f"{means[1]:.3g}% ({shares[2]:.0%})",
    )
    print(f"\nmlis has the lower error on {(errors[:, 0] < errors[:, 1]).sum()} of {len(rows)} problems.")


if __name__ == "__main__":
    main()
