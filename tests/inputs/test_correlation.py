import json
import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import mlis
from mlis.inputs.joint import Inputs

UNIT = mlis.Normal(mean=0, std=1)
FLAT = mlis.Uniform(low=0, high=1)
SKEWED = mlis.LogNormal(mean=10, std=8)
COIN = mlis.Bernoulli(p=0.5)
COV = [[4, 0, 1.2], [0, 0, 0], [1.2, 0, 1]]


def points(count, inputs):
    return torch.from_numpy(np.random.default_rng(0).standard_normal((count, inputs.dimension)))


@pytest.mark.parametrize(
    ("first", "second", "pearson", "rho"),
    [
        (UNIT, mlis.Normal(mean=2e11, std=1e9), -0.9999, -0.9999),
        (SKEWED, SKEWED, 0.995, math.log(1 + 0.995 * 0.64) / math.log(1.64)),
        (UNIT, SKEWED, 0.5, 0.5 * 0.8 / math.sqrt(math.log(1.64))),
        (FLAT, FLAT, 0.7, 2 * math.sin(math.pi * 0.7 / 6)),
        (UNIT, FLAT, -0.7, -0.7 * math.sqrt(math.pi / 3)),
        (COIN, COIN, 0.9, math.sin(math.pi * 0.9 / 2)),
        (UNIT, COIN, 0.6, 0.6 * math.sqrt(math.pi / 2)),
        (UNIT, mlis.Empirical(values=[3, 7]), 0.6, 0.6 * math.sqrt(math.pi / 2)),
    ],
)
def test_nataf_matches_closed_forms(first, second, pearson, rho):
    assert Inputs({"a": first, "b": second}, [["a", "b", pearson]]).pairs[0].rho == pytest.approx(rho, abs=1e-9)


@pytest.fixture(scope="module")
def mixed():
    laws = {
        "g": mlis.Gumbel(mean=3, std=1, truncate=[2, None]),
        "v": mlis.Normal(mean=[1, 2, 3], cov=COV),
        "w": mlis.Gamma(mean=[1, 2, 3], std=[0, 1, 1]),
    }
    return Inputs(laws, [["g", "v[2]", 0.4], ["w[2]", "g", -0.5], ["w[0]", "g", 0.9]])


def test_samples_have_the_stated_correlations(mixed):
    x = mixed.from_standard(points(40_000, mixed))
    found = np.corrcoef([x["g"], x["v"][:, 0], x["v"][:, 2], x["w"][:, 1], x["w"][:, 2]])
    stated = np.zeros((5, 5))
    stated[0, 2], stated[0, 4], stated[1, 2] = 0.4, -0.5, 0.6
    np.testing.assert_allclose(found, np.eye(5) + stated + stated.T, atol=4 / math.sqrt(40_000))


def test_joint_density_follows_from_the_jacobian(mixed):
    def random_entries(point):
        x = mixed.from_standard(point[None])
        return torch.cat([x["g"], x["v"][0, ::2], x["w"][0, 1:]])

    for point in 2 * points(3, mixed):
        values = mixed.from_standard(point[None])
        volume = torch.autograd.functional.jacobian(random_entries, point).det().abs().log().item()
        assert mixed.log_pdf(values).item() == pytest.approx(stats.norm.logpdf(point).sum() - volume)
        torch.testing.assert_close(mixed.to_standard(values)[0], point)


def test_hessian_vector_products_pass_through(mixed):
    def total(point):
        return sum(value.square().sum() for value in mixed.from_standard(point).values())

    assert torch.autograd.gradgradcheck(total, points(1, mixed).requires_grad_())


def test_a_covariance_gives_the_multivariate_normal():
    cov = np.array([[4e20, -1e1], [-1e1, 1e-18]])
    inputs = Inputs({"x": mlis.Normal(mean=0, cov=cov)})
    x = inputs.from_standard(torch.eye(2, dtype=torch.float64))["x"].numpy()
    np.testing.assert_allclose(x.T @ x, cov)


def test_a_description_rebuilds_the_inputs(mixed):
    copy = Inputs.from_description(json.loads(json.dumps(mixed.describe(), allow_nan=False)))
    for name, value in mixed.from_standard(points(5, mixed)).items():
        assert torch.equal(copy.from_standard(points(5, mixed))[name], value)


def test_the_laws_alone_are_a_description_whatever_their_names():
    inputs = Inputs({"inputs": UNIT, "correlation": FLAT})
    assert Inputs.from_description(inputs.to_dict()).laws == inputs.laws


def test_a_ruled_out_value_gives_infinity_and_no_nan():
    inputs = Inputs({"a": FLAT, "b": UNIT}, [["a", "b", 0.5]])
    values = {"a": torch.tensor([2.0]).double(), "b": torch.tensor([0.0]).double()}
    assert inputs.to_standard(values).tolist() == [[math.inf, 0]]
    assert inputs.log_pdf(values).isneginf().all()


def test_only_discrete_inputs_that_vary_stop_gradients():
    assert not Inputs({"a": UNIT, "b": COIN}).differentiable
    assert not Inputs({"a": mlis.Empirical(values=[1, 2])}).differentiable
    assert Inputs({"a": UNIT, "b": mlis.Bernoulli(p=1)}).differentiable


def test_a_problem_takes_a_correlation():
    problem = mlis.Problem(
        inputs={"a": UNIT, "b": UNIT}, correlation=[("a", "b", 0.5)], model=lambda a, b: a + b, event="y > 3"
    )
    result = mlis.estimate(problem, method="monte-carlo", budget=20_000, seed=0)
    assert result.probability == pytest.approx(special.ndtr(-math.sqrt(3)), rel=4 * result.relative_error)
