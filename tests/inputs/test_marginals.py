import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

import mlis
from mlis.inputs.catalogue import read_distribution

INF = math.inf


def law(dist, **keys):
    return read_distribution({"dist": dist, **keys})


def doubles(values):
    return torch.as_tensor(values, dtype=torch.float64)


def moments(frozen):
    return frozen.mean(), frozen.std()


# Each law, with the mean and the deviation that it must have.
LAWS = [
    (law("normal", mean=-3, cv=0.5), -3, 1.5),
    (law("lognormal", mean=900, std=400), 900, 400),
    (law("uniform", low=0, high=3), 1.5, math.sqrt(0.75)),
    (law("exponential", rate=4), 0.25, 0.25),
    (law("Exponential", mean=2e11), 2e11, 2e11),
    (law("gumbel", mean=1500, std=350), 1500, 350),
    (law("gumbel", loc=10, scale=2), *moments(stats.gumbel_r(10, 2))),
    (law("weibull", mean=3, cv=0.2), 3, 0.6),
    (law("weibull", shape=0.8, scale=1e-9), *moments(stats.weibull_min(0.8, scale=1e-9))),
    (law("gamma", mean=5, std=2), 5, 2),
    (law("gamma", shape=0.7, scale=3), 2.1, 3 * math.sqrt(0.7)),
    (law("beta", a=2, b=6), *moments(stats.beta(2, 6))),
    (law("Student_T", df=5, loc=1, scale=2), 1, 2 * math.sqrt(5 / 3)),
    (law("GenExtreme", c=-0.1, loc=3), *moments(stats.genextreme(-0.1, 3))),
    (law("rice", b=1.5), *moments(stats.rice(1.5))),  # SciPy's own upper tail ends at 8 deviations
    (law("normal", mean=1, std=1, truncate=[0, INF]), *moments(stats.truncnorm(-1, INF, 1))),
    (law("normal", mean=0, std=1, truncate=[-1, 2]), *moments(stats.truncnorm(-1, 2))),
    (law("normal", mean=50, std=1, truncate=[None, 0]), *moments(stats.truncnorm(-INF, -50, 50))),
    (law("exponential", mean=1, truncate=[1000, None]), 1001, 1),
    (law("gamma", shape=1, scale=1, truncate=[200, None]), 201, 1),
    (law("uniform", low=-2, high=2, truncate=[0, 7]), 1, math.sqrt(1 / 3)),
    (law("bernoulli", p=0.1), 0.1, 0.3),
    (law("poisson", mu=9), 9, 3),
    (law("poisson", mu=3, truncate=[1.5, 3]), 2.5, 0.5),
    (law("binom", n=20, p=0.5, loc=-10), 0, math.sqrt(5)),
    (law("skellam", mu1=3, mu2=1), 2, 2),
    (law("empirical", values=[5, 2, 1, 2]), 2.5, 1.5),
    (law("empirical", values=[5, 2, 1, 4], truncate=[2, 4.5]), 3, 1),
]


@pytest.mark.parametrize(("law", "mean", "std"), LAWS, ids=lambda value: repr(value).replace(" ", "")[:60])
class TestEveryMarginal:
    def test_round_trip_to_thirty_deviations(self, law, mean, std):
        u = torch.linspace(-30, 30, 41, dtype=torch.float64)
        x = law.from_standard(u)
        assert x.isfinite().all()
        assert (x.diff() >= 0).all()
        if law.discrete:
            low, high = law.cell(x)
            assert ((low <= u + 1e-9) & (u - 1e-9 <= high)).all()
            assert torch.equal(law.from_standard(law.to_standard(x)), x)
        else:
            # Near an end that is not 0, or where the value underflows, float64 cannot tell the values apart.
            held = (law.from_standard(u + 1e-6) - x).abs() > 1e-14 * x.abs() + 1e-300
            assert held[18:23].all()
            assert (law.to_standard(x) - u)[held].abs().max() < 1e-6

    def test_density_is_normalised_and_gives_the_moments(self, law, mean, std):
        if law.discrete:
            x = torch.arange(-60, 61, dtype=torch.float64)
            masses = law.log_pdf(x).exp()
        else:  # Gauss-Legendre on pieces between quantiles
            ends = law.from_standard(torch.linspace(-9, 9, 91, dtype=torch.float64))
            nodes, weights = map(doubles, np.polynomial.legendre.leggauss(8))
            x = ends[:-1, None] + ends.diff()[:, None] * (nodes + 1) / 2
            masses = law.log_pdf(x).exp() * ends.diff()[:, None] * weights / 2
        assert masses.sum().item() == pytest.approx(1, rel=1e-7)
        assert (masses * x).sum().item() == pytest.approx(mean, abs=1e-6 * std)
        assert (masses * (x - mean) ** 2).sum().sqrt().item() == pytest.approx(std, rel=1e-5)

    def test_samples_agree_with_the_density(self, law, mean, std):
        x = law.from_standard(doubles(np.random.default_rng(0).standard_normal(4000))).sort().values
        places = x.unique() if law.discrete else x[40:-40]
        density = law.log_pdf(places).exp()
        masses = density[1:] if law.discrete else (density[1:] + density[:-1]) / 2 * places.diff()
        counted = torch.searchsorted(x, places, right=True) / len(x)
        assert (masses.cumsum(0) - (counted[1:] - counted[0])).abs().max() < stats.kstwo.isf(1e-4, len(x))
        assert abs(x.mean() - mean) < 4 * std / math.sqrt(len(x))

    def test_two_derivatives_match_finite_differences(self, law, mean, std):
        u = doubles([-30, -12, -5, -1, 0, 0.7, 5, 12, 30]).requires_grad_()
        if law.discrete:
            assert not law.from_standard(u).requires_grad
            return
        (first,) = torch.autograd.grad(law.from_standard(u).sum(), u, create_graph=True)
        (second,) = torch.autograd.grad((first + 0 * u).sum(), u)
        step = 1e-3
        before, here, after = (law.from_standard(u.detach() + shift) for shift in (-step, 0, step))
        noise = 1e-13 * (here.abs() + std) * (u.abs() < 6) + 1e-13 * here.abs() + 1e-300
        assert ((first - (after - before) / (2 * step)).abs() <= 1e-3 * first.abs() + noise / step).all()
        bend = (after - 2 * here + before) / step**2
        assert ((second - bend).abs() <= 1e-3 * (second.abs() + first.abs()) + 10 * noise / step**2).all()

    def test_it_survives_json_and_pickle(self, law, mean, std):
        u = doubles([-1, 2])
        for copy in (
            read_distribution(json.loads(json.dumps(law.to_dict(), allow_nan=False))),
            pickle.loads(pickle.dumps(law)),
        ):
            assert copy == law
            assert torch.equal(copy.from_standard(u), law.from_standard(u))

    @pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
    def test_a_vector_maps_each_entry_alike_on_any_device(self, law, mean, std, device):
        u = doubles([[-2, 0, 1], [3, -0.5, 6]])
        vector = law.changed(size=3)
        x = vector.from_standard(u.to(device))
        assert {x.device.type, vector.to_standard(x).device.type, vector.log_pdf(x).device.type} == {device}
        torch.testing.assert_close(x.cpu().flatten(), law.from_standard(u.flatten()), rtol=1e-9, atol=0)


TAIL = special.ndtr(-30)


@pytest.mark.parametrize(
    ("law", "u", "exact"),
    [
        (mlis.Exponential(rate=2), -30, TAIL / 2),
        (mlis.Exponential(rate=2), 30, -math.log(TAIL) / 2),
        (mlis.Gumbel(loc=10, scale=2), 30, 10 - 2 * math.log(TAIL)),
        (mlis.Gumbel(loc=10, scale=2), -30, 10 - 2 * math.log(-math.log(TAIL))),
        (mlis.Gumbel(loc=0, scale=1), 60, -special.log_ndtr(-60)),
        (mlis.Weibull(shape=2, scale=3), -30, 3 * math.sqrt(TAIL)),
        (mlis.Gamma(shape=2, scale=1), -30, math.sqrt(2 * TAIL)),
        (mlis.Gamma(shape=1, scale=1), 30, -math.log(TAIL)),
        (mlis.Gamma(shape=1, scale=1, truncate=[900, None]), 0, 900 + math.log(2)),
        (mlis.Beta(a=3, b=1), -30, TAIL ** (1 / 3)),
        (mlis.StudentT(df=2), 30, 1 / math.sqrt(2 * TAIL)),
        (law("fisk", c=4), 30, TAIL**-0.25),
        (law("fisk", c=4), 7.5, (special.ndtr(7.5) / special.ndtr(-7.5)) ** 0.25),
        (mlis.Normal(mean=0, std=1, truncate=[0, None]), -30, TAIL * math.sqrt(math.pi / 2)),
        (mlis.Normal(mean=0, std=1, truncate=[0, None]), 30, -special.ndtri(TAIL / 2)),
        (law("geom", p=0.5), 30, math.ceil(-math.log2(TAIL))),
        (mlis.Bernoulli(p=1e-40), 13.4, 1),
        (mlis.Bernoulli(p=1e-40), 13.2, 0),
    ],
)
def test_exact_values_far_out(law, u, exact):
    assert law.from_standard(doubles([u])).item() == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize("family", [mlis.Normal, mlis.LogNormal, mlis.Gumbel, mlis.Weibull, mlis.Gamma])
@pytest.mark.parametrize("truncate", [None, [1, 9]])
def test_an_entry_without_spread_is_a_constant(family, truncate):
    inputs = mlis.Problem(
        inputs={"x": family(mean=[2, 5], std=[0, 1], truncate=truncate)}, model=lambda x: x.sum(1), event="y > 9"
    ).inputs
    points = doubles([[-3], [2]]).requires_grad_()
    x = inputs.from_standard(points)["x"]
    assert x[:, 0].tolist() == [2, 2]
    assert torch.autograd.grad(x.sum(), points)[0].isfinite().all()
    torch.testing.assert_close(inputs.to_standard({"x": x}), points)
    assert inputs.log_pdf({"x": x}).isfinite().all()


@pytest.mark.parametrize(
    ("law", "x"),
    [
        (mlis.Weibull(shape=2, scale=1), -1),
        (mlis.Beta(a=2, b=2), 1.5),
        (mlis.Gumbel(loc=0, scale=1, truncate=[0, 1]), 1.5),
        (mlis.Gumbel(loc=0, scale=1, truncate=[0, 1]), -0.5),
        (mlis.Poisson(mu=3), 1.5),
        (mlis.Poisson(mu=3, truncate=[2, 4]), 5),
        (mlis.Empirical(values=[1, 2]), 1.5),
    ],
)
def test_a_value_that_cannot_occur_is_infinitely_far(law, x):
    assert law.to_standard(doubles([x])).isinf().all()
    assert law.log_pdf(doubles([x])).isneginf().all()
