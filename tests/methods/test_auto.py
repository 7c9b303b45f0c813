import numpy as np
import pytest
from scipy import stats

import mlis

tail = stats.norm.sf


def normal(model, event, size=2):
    return mlis.Problem(inputs={"u": mlis.Normal(mean=0, std=1, size=size)}, model=model, event=event)


def test_unbiased_and_honest_at_two_hundred_runs():
    problem, exact = normal("max(abs(u))", "y >= 4"), 1 - (1 - 2 * tail(4)) ** 2
    results = [mlis.estimate(problem, budget=200, seed=seed) for seed in range(12)]
    ratios = np.array([result.probability / exact for result in results])

    assert stats.sem(ratios) < 0.01
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios)  # Student's 0.1% point for twelve runs
    assert sum(r.status == "ok" and r.interval[0] <= exact <= r.interval[1] for r in results) >= 8
    assert all(r.model_runs["total"] == 200 and r.model_runs["rounds"] <= 12 for r in results)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (normal("sum(u)/2", "y >= 30.2", 4), tail(30.2)),
        (normal("sum(u)/2", "3.9 < y < 3.93", 4), tail(3.9) - tail(3.93)),
        (normal("u[0]", "4e7*y > 1.48e8 or 0.001*u[1] > 0.005"), 1 - (1 - tail(3.7)) * (1 - tail(5))),
        (normal("sum(u^2)", "y >= 110", 50), stats.chi2.sf(110, 50)),
        (normal("abs(sum(u))/10", "y >= 4.5", 100), 2 * tail(4.5)),
    ],
    ids=["1e-200", "a thin band", "clauses in other units", "a sphere in 50", "two sides in 100"],
)
def test_the_surrogate_on_awkward_events(problem, exact):
    result = mlis.estimate(problem, seed=0)
    assert (result.status, result.diagnostics["chosen"]) == ("ok", "surrogate")
    assert abs(result.probability / exact - 1) < 4 * result.relative_error < 0.2


def test_crashes_leave_two_bounds():
    result = mlis.estimate(normal("u[0] + 1e-9*sqrt(3 - u[1])", "y >= 3"), budget=600, seed=0)
    assert result.status == "bounded"
    assert result.interval[0] < tail(3) * (1 - tail(3))
    assert result.probability == pytest.approx(2 * tail(3), rel=0.1)


def test_an_impossible_event_is_not_reached():
    result = mlis.estimate(normal("0.25 + exp(-u[0]) + u[1]^2", "y <= 0"), budget=400, seed=0)
    assert (result.status, result.probability) == ("not-reached", 0)


@pytest.mark.parametrize(
    ("problem", "budget", "chosen"),
    [
        (normal("u[0]", "y > -50"), 400, "monte-carlo"),
        (normal("u[0]", "y > 1"), 50, "monte-carlo"),
        (normal("max(u)", "y > 4.2", 50), 2000, "subset"),
        (normal("mean(u)", "y > 0.15", 800), 600, "lais"),
        (normal({"python": lambda u: u[:, 0], "arrays": "numpy"}, "y > 3", 800), 600, "inverse-map"),
        (mlis.load("gamblers_ruin"), 100, "ams"),
    ],
)
def test_it_says_what_it_chose(problem, budget, chosen):
    result = mlis.estimate(problem, budget=budget, seed=0)
    assert result.diagnostics["chosen"] == chosen
    assert f"auto ({chosen}: {result.diagnostics['why']})" in str(result)
    assert result.model_runs["total"] <= budget
