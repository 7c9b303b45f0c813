import numpy as np
import pytest
import torch

import mlis
from mlis.runs.derivatives import SCORE, Derivatives
from mlis.runs.evaluator import Evaluator
from mlis.runs.monitor import Monitor

POINTS = np.array([[0.5, -1.0, 2.0], [1.5, 0.3, -0.7]])


def cubic(x):
    return x[:, 0] ** 2 * x[:, 1] + 3 * x[:, 2]


def gradient(point):
    return np.array([2 * point[0] * point[1], point[0] ** 2, 3])


def ready(model, event="y >= 0", budget=1000, size=3):
    problem = mlis.Problem(inputs={"x": mlis.Normal(mean=0, std=1, size=size)}, model=model, event=event)
    evaluator = Evaluator(problem, budget, torch.device("cpu"), Monitor())
    evaluator.score(np.zeros((1, size)), "training")
    return Derivatives(evaluator)


def writes_in_place(x):
    y = torch.exp(0 * x[:, 0])
    y += cubic(x) - 1
    return y


MODELS = {
    "expression": ({"expression": "x[0]^2*x[1] + 3*x[2]"}, True),
    "torch": (cubic, True),
    "black box": ({"python": cubic, "arrays": "numpy"}, False),
    "no graph": (lambda x: cubic(x.detach()), False),
    "half a graph": (lambda x: x[:, 0].detach() ** 2 * x[:, 1].detach() + 3 * x[:, 2], False),
    "raises when traced": (lambda x: cubic(x.numpy()), False),
    "writes in place": (writes_in_place, False),
}


@pytest.mark.parametrize(("model", "automatic"), MODELS.values(), ids=MODELS)
def test_gradients_and_products_are_right_by_either_route(model, automatic):
    derivatives = ready(model)
    assert derivatives.automatic == automatic
    for point, (values, slopes) in zip(POINTS, derivatives.linearise(POINTS, [[0], [SCORE]]), strict=True):
        assert values == pytest.approx(cubic(point[None]))
        assert slopes[0] == pytest.approx(gradient(point), abs=1e-12 if automatic else 5e-3)
    products = derivatives.hessian(POINTS, np.array([[1.0], [2.0]]))(np.array([[0, 1.0, 0]] * 2))
    assert products == pytest.approx(np.array([[1, 0, 0], [6, 0, 0]]), abs=1e-12 if automatic else 0.11)
    assert not derivatives.evaluator.counts["crashed"]


def test_each_point_gradient_and_product_counts_one():
    seen = []

    def model(x):
        seen.append(len(x))
        return {"a": cubic(x), "b": x[:, 0]}

    derivatives = ready(model, "a >= 0 and b >= 1")
    assert derivatives.automatic
    counts = derivatives.evaluator.counts
    before = counts["gradient"]
    (_, both), (_, second) = derivatives.linearise(POINTS, [[0, 1], [1]])
    assert both == pytest.approx(np.array([gradient(POINTS[0]), [1, 0, 0]]))
    assert second == pytest.approx(np.array([[1, 0, 0]]))
    assert counts["gradient"] - before == 3
    multiply = derivatives.hessian(POINTS, np.ones((2, 2)))
    for _ in range(3):
        multiply(POINTS)
    assert counts["gradient"] - before == 3 + 2 + 6
    assert counts["total"] == sum(seen) + counts["gradient"]


def test_differences_are_ordinary_runs_and_stop_at_the_budget():
    derivatives = ready(MODELS["black box"][0], budget=12)
    derivatives.linearise(POINTS, [[0], [0]])
    assert (derivatives.evaluator.used, derivatives.evaluator.counts["gradient"]) == (9, 0)
    with pytest.raises(mlis.RunError, match="budget"):
        derivatives.linearise(POINTS[:1], [[0]])
    assert derivatives.evaluator.used == 9


def test_a_crash_gives_nan_to_its_own_point_alone():
    found = ready({"expression": "sqrt(x[1] + 0.5)"}).linearise(POINTS, [[0], [0]])
    assert np.isnan(found[0][0]).all()
    assert found[1][1][0] == pytest.approx([0, 0.5 / 0.8**0.5, 0])


@pytest.mark.parametrize("leaves_torch", [False, True])
def test_an_ode_takes_whichever_route_its_rate_allows(leaves_torch):
    def rate(t, x):
        return torch.from_numpy(-x.detach().numpy()) if leaves_torch else -x

    model = {"ode": rate, "start": "x0", "horizon": 1}
    problem = mlis.Problem(inputs={"x0": mlis.Normal(mean=1, std=1, size=2)}, model=model, event="final(x[0]) >= 2")
    evaluator = Evaluator(problem, 100, torch.device("cpu"), Monitor())
    evaluator.score(np.zeros((1, 2)), "training")
    derivatives = Derivatives(evaluator)
    assert derivatives.linearise(np.ones((1, 2)), [[0]])[0][1][0] == pytest.approx([np.exp(-1), 0], abs=1e-3)
    assert derivatives.automatic != leaves_torch
