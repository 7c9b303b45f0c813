"""SciPy's and torch's own distribution objects as inputs."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats
from torch import distributions as td

import mlis
from mlis.inputs.joint import Inputs

DEPTHS = np.array([-7, -2, 0.3, 2, 7.0])
COV = [[4.0, 0.6], [0.6, 0.25]]
MIXTURE = stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=3, sigma=2)], weights=[0.9, 0.1])


class Rayleigh(stats.rv_continuous):
    """A user's law with no formula for its upper tail."""

    def _pdf(self, x):
        return x * np.exp(-x * x / 2)

    def _cdf(self, x):
        return -np.expm1(-x * x / 2)


def values(law, depths):
    inputs = Inputs({"x": law})
    return inputs.from_standard(torch.tensor(depths, dtype=torch.float64)[:, None].expand(-1, inputs.dimension))["x"]


def through_json(inputs):
    return Inputs.from_description(json.loads(json.dumps(inputs.describe(), allow_nan=False)))


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.norm([1, 2], [0.5]),
        stats.norm(np.float32(0.5), scale=np.array([1, 2])),
        stats.lognorm(0.3, scale=200),
        stats.lognorm(0.3, 5, 2),
        stats.expon(scale=2),
        stats.gumbel_r(loc=1, scale=2),
        stats.weibull_min(c=2, scale=[3, 4]),
        stats.gamma(3, scale=2),
        stats.gamma(3, -1, 2),
        stats.t(4, 1, 2),
        stats.t(math.inf),
        stats.beta(2, 30),
        stats.genextreme(-0.1, 30, 4),
        stats.truncnorm(-1, math.inf, 1, 1),
        stats.truncnorm([-1, -2], math.inf),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_frozen_law_keeps_its_tails_and_its_description(law):
    found = values(law, DEPTHS).reshape(len(DEPTHS), -1).numpy()
    tails = np.where(DEPTHS[:, None] < 0, law.cdf(found), law.sf(found))
    # Next to an end other than 0, float64 itself has only four digits left at 1e-12.
    assert_allclose(tails, np.broadcast_to(special.ndtr(-abs(DEPTHS))[:, None], tails.shape), rtol=1e-3)
    assert_allclose(tails[1:].T, np.broadcast_to(special.ndtr(-abs(DEPTHS[1:])), tails[1:].T.shape), rtol=1e-9)
    assert through_json(Inputs({"x": law})).laws == Inputs({"x": law}).laws


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3, 2), stats.binom(20, [0.1, 0.5]), stats.randint(2, 9), stats.bernoulli(0.01), stats.geom(0.2)],
    ids=lambda law: law.dist.name,
)
def test_a_frozen_discrete_law(law):
    found = values(law, DEPTHS).reshape(len(DEPTHS), -1)
    assert_allclose(found, law.ppf(special.ndtr(DEPTHS)[:, None]))


@pytest.mark.parametrize(
    "law",
    [
        stats.rv_discrete(values=([2, 5, 7, 9], [0.5, 0, 0.5, 1e-20])),
        stats.rv_discrete(values=([1, 4, 6, 8], [0.5, 0, 0.5, 1e-20]))(loc=1),
        {"dist": "categorical", "values": [9, 7, 5, 2], "weights": [2e-20, 1, 0, 1]},
    ],
)
def test_listed_values_keep_the_smallest_chance(law):
    edge = -special.ndtri(1e-20)
    assert values(law, [-30, -0.01, 0.01, edge - 0.01, edge + 0.01]).tolist() == [2, 2, 7, 7, 9]


@pytest.mark.parametrize(
    "law",
    [
        td.Normal(1.0, 0.1),
        td.Normal(torch.tensor([0.0, 2.0], requires_grad=True), 3.0),
        td.Independent(td.Gumbel(torch.ones(3), 2.0), 1),
        td.Normal(0.0, 2.0).expand([2]),
        td.LogNormal(0.5, 0.2),
        td.Uniform(-1.0, 3.0),
        td.Exponential(4.0),
        td.Gamma(3.0, 2.0),
        td.Chi2(5.0),
        td.Beta(2.0, 5.0),
        td.StudentT(4.0, 1.0, 2.0),
        td.Weibull(2.0, 3.0),
        td.Laplace(1.0, 2.0),
        td.Cauchy(1.0, 2.0),
        td.HalfNormal(2.0),
        td.HalfCauchy(2.0),
        td.Pareto(2.0, 3.0),
        td.GeneralizedPareto(1.0, 2.0, 0.3),
        td.InverseGamma(3.0, 2.0),
        td.FisherSnedecor(3.0, 7.0),
        td.Bernoulli(0.3),
        td.Binomial(10, logits=torch.tensor(-1.0)),
        td.Poisson(3.0),
        td.Geometric(0.2),
        td.NegativeBinomial(4, 0.3),
        td.Categorical(torch.tensor([0.2, 0.5, 0.3])),
        td.Categorical(logits=torch.tensor([1.0, -1.0, 0.0])),
        td.MultivariateNormal(torch.ones(2), torch.tensor(COV)),
        td.MultivariateNormal(torch.ones(2), precision_matrix=torch.tensor(COV)),
        td.LowRankMultivariateNormal(torch.ones(2), torch.tensor([[1.0], [0.5]]), torch.ones(2)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_torch_law_has_the_density_that_torch_gives(law):
    inputs, found = Inputs({"x": law}), values(law, [-2, -0.5, 0.3, 2])
    assert found.shape[1:] == law.batch_shape + law.event_shape
    expected = law.log_prob(found.float()).reshape(4, -1).sum(1).detach()
    assert_allclose(inputs.log_pdf({"x": found}), expected, rtol=1e-4, atol=1e-4)
    assert through_json(inputs).laws == inputs.laws


def test_float32_parameters_cost_no_accuracy_in_the_tails():
    assert Inputs({"x": td.Normal(0.1, 0.3)}).laws["x"] == mlis.Normal(mean=0.1, std=0.3)
    assert values(td.Exponential(0.1), [20]).item() == pytest.approx(-10 * special.log_ndtr(-20), rel=1e-12)
    nearly_sure = td.Bernoulli(logits=torch.tensor(20.0))
    assert nearly_sure.probs == 1
    assert values(nearly_sure, special.ndtri([1e-9, 3e-9]).tolist()).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (stats.Normal(), mlis.Normal(mean=0, std=1)),
        (stats.Normal(mu=[1, 2], sigma=3), mlis.Normal(mean=[1, 2], std=3)),
        (stats.uniform(1, scale=2), mlis.Uniform(low=1, high=3)),
        (stats.Uniform(a=1, b=3), mlis.Uniform(low=1, high=3)),
        (stats.multivariate_normal([1, 2], COV), mlis.Normal(mean=[1, 2], cov=COV)),
        (stats.multivariate_normal([1, 2], 9), mlis.Normal(mean=[1, 2], std=3)),
        (2 - 3 * stats.Normal(), mlis.Normal(mean=2, std=3)),
        (stats.exp(stats.Normal()), mlis.LogNormal(log_mean=0, log_std=1)),
        (stats.truncate(stats.Normal(), lb=0), mlis.Normal(mean=0, std=1, truncate=[0, None])),
        (2 * stats.make_distribution(stats.gamma)(a=3), mlis.Gamma(shape=3, scale=2)),
        (Rayleigh(a=0, name="norm")(), mlis.Weibull(shape=2, scale=2**0.5)),
        (stats.rv_histogram(([1, 1], [0, 1, 2]), density=True), mlis.Uniform(low=0, high=2)),
    ],
    ids=range(12),
)
def test_other_scipy_objects_are_right_far_into_the_tails(law, same):
    assert_allclose(values(law, [-5, -1, 0.5, 5, 9, 20]), values(same, [-5, -1, 0.5, 5, 9, 20]), rtol=1e-7)


def test_an_object_has_gradients_travels_and_is_told_from_another():
    inputs, points = Inputs({"x": MIXTURE}), torch.tensor([[-1.1], [3.1]], dtype=torch.float64, requires_grad=True)
    x = inputs.from_standard(points)["x"]
    slopes = stats.norm.pdf([-1.1, 3.1]) / MIXTURE.pdf(x.detach().numpy())
    assert_allclose(torch.autograd.grad(x.sum(), points)[0][:, 0], slopes, rtol=1e-9)
    stored = through_json(inputs)
    assert (inputs.outlined, stored.outlined) == ([], ["x"])
    assert stored.laws == inputs.laws != Inputs({"x": stats.Mixture(MIXTURE.components)}).laws
    assert_allclose(stored.from_standard(points.detach())["x"], x.detach(), rtol=0.01)
    assert_allclose(stored.to_standard({"x": x.detach()}), points.detach(), rtol=0.01)
    histogram = Inputs({"x": stats.rv_histogram(([1, 3], [0, 1, 2]), density=True)})
    assert pickle.loads(pickle.dumps(histogram)).laws == histogram.laws


def test_they_are_correlated_and_serve_as_proposals():
    inputs = {"a": stats.lognorm(0.3), "b": td.Gumbel(0.0, 1.0), "c": stats.exp(0.2 * stats.Normal())}
    problem = mlis.Problem(inputs=inputs, correlation=[["a", "b", 0.5], ["b", "c", -0.3]], model="b", event="y > 9")
    found = np.corrcoef(list(problem.sample(20_000, seed=0).values()))
    assert_allclose([found[0, 1], found[1, 2], found[0, 2]], [0.5, -0.3, 0], atol=0.03)  # four standard errors
    assert through_json(problem.inputs).describe() == problem.inputs.describe()
    problem = mlis.Problem(inputs={"b": inputs["b"]}, model="b", event="y > 9")
    result = mlis.estimate(problem, mlis.Importance(proposal={"b": stats.gumbel_r(9)}), budget=4000, seed=0)
    assert result.probability == pytest.approx(stats.gumbel_r.sf(9), rel=4 * result.relative_error)
    assert result.relative_error < 0.05


class Coin(stats.rv_discrete):
    def _pmf(self, k):
        return np.full(np.shape(k), 0.5)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm, "whole family norm"),
        (stats.norm(0, -1), "must be positive"),
        (stats.norm(math.nan), "finite"),
        (stats.norm("a"), "not a number"),
        (stats.norm(np.zeros((2, 2))), r"shape \(2, 2\)"),
        (stats.beta(-1, 2), "no beta law"),
        (stats.zipf(2), "zipfian"),
        (stats.dirichlet([1, 2]), "no quantiles"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "function of the rest"),
        (stats.exp(stats.Normal(mu=[0, 1], sigma=1)), "single number"),
        (stats.exp(stats.Normal(mu=0, sigma=-1)), "no finite quantiles"),
        (Coin(b=1), "discrete law of this kind"),
        (td.Dirichlet(torch.ones(3)), "Dirichlet cannot be an input"),
        (td.TransformedDistribution(td.Normal(0.0, 1.0), td.ExpTransform()), "apply the transforms in the model"),
        (td.MultivariateNormal(torch.zeros(3, 2), torch.eye(2)), "batch of normal vectors"),
        (td.Categorical(torch.ones(2, 2)), "batch of categorical"),
        (type("Normal", (td.Normal,), {})(0.0, 1.0), "cannot be an input"),
        ({"dist": "categorical", "values": [1, 2], "weights": [1]}, "one for each"),
        ({"dist": "categorical", "values": [1, 2], "weights": [2, -1]}, "negative"),
        ({"dist": "categorical", "fit": {"values": [1, 2]}}, "fit"),
    ],
    ids=range(20),
)
def test_what_cannot_be_used_is_refused(law, message):
    with pytest.raises(mlis.InputError, match=rf"^inputs\.x.*{message}"):
        Inputs({"x": law})
