import numpy as np
import pytest
import torch

import mlis
from mlis.runs.evaluator import Evaluator
from mlis.runs.monitor import Monitor

STANDARD = mlis.Normal(mean=0, std=1)


def evaluator_of(model, event="y >= 2", budget=1000, **options):
    problem = mlis.Problem(inputs={"a": STANDARD, "b": STANDARD}, model=model, event=event, **options)
    return Evaluator(problem, budget, torch.device("cpu"), Monitor())


def points(count):
    return np.random.default_rng(0).standard_normal((count, 2))


def test_every_point_that_the_model_sees_is_counted():
    seen = []

    def model(a, b):
        seen.append(len(a))
        return a

    evaluator = evaluator_of(model)
    evaluator.score(points(100), "training")
    evaluator.score(points(50), "sampling")
    assert sum(seen) == evaluator.used == 150
    assert (evaluator.counts["training"], evaluator.counts["rounds"]) == (100, 2)


def test_a_batch_beyond_the_budget_is_not_run():
    evaluator = evaluator_of("a", budget=10)
    with pytest.raises(mlis.RunError, match="budget"):
        evaluator.score(points(11), "sampling")
    assert evaluator.used == 0


def test_clauses_in_different_units_weigh_alike():
    model = {"expression": {"stress": "4e7*a", "sag": "0.001*b"}}
    evaluator = evaluator_of(model, "stress > 1.6e8 or sag > 0.004")
    evaluator.score(points(200), "training")
    by_stress, by_sag = evaluator.score(np.array([[3.0, 0], [0, 3.0]]), "training").score
    assert 0.5 < by_stress / by_sag < 2


@pytest.mark.parametrize(("policy", "failed", "unknown"), [("bound", 1, 1), ("failure", 1, 0), ("safe", 0, 0)])
def test_crashes_are_counted_as_the_problem_says(policy, failed, unknown):
    evaluator = evaluator_of("sqrt(a)", on_crash=policy)
    runs = evaluator.score(np.array([[-1.0, 0], [1, 0], [9, 0]]), "sampling")
    assert runs.failed.tolist() == [failed, False, True]
    assert runs.unknown.tolist() == [unknown, False, False]
    assert ((runs.score >= 0) == runs.failed).all()
    assert evaluator.counts["crashed"] == 1


def test_stop_names_the_run_that_crashed():
    with pytest.raises(mlis.RunError, match=r"NaN \(at a = -1, b = 0\)"):
        evaluator_of("sqrt(a)", on_crash="stop").score(np.array([[1.0, 0], [-1, 0]]), "sampling")


def test_a_model_that_always_raises_stops_early_with_its_own_error():
    def model(a, b):
        raise ValueError("no licence")

    evaluator = evaluator_of(model)
    with pytest.raises(mlis.RunError, match="ValueError: no licence"):
        evaluator.score(points(1000), "sampling")
    assert evaluator.used == 32


@pytest.mark.parametrize("solver", ["auto", "torchdiffeq"])
def test_the_path_is_the_score_at_each_time(solver):
    model = {"ode": {"x": {"start": "b", "rate": "a*cos(t)"}}, "horizon": 3, "solver": solver}
    runs = evaluator_of(model, "trough(x) <= -4").score(np.array([[-2.0, 0.5]]), "training", path_points=7)
    assert runs.path[0] == pytest.approx(-4 - (0.5 - 2 * np.sin(np.linspace(0, 3, 7))), abs=1e-5)
    assert runs.peak_time[0] == pytest.approx(np.pi / 2 / 3, abs=1e-3)
