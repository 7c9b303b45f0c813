import numpy as np
import pytest
from scipy import special, stats

from mlis.proposals.vmfn import VonMisesFisherNakagami, fit_vmfn


def single(dimension, concentration, shape, scale):
    columns = np.array([[1.0], [concentration], [shape], [scale]])
    return VonMisesFisherNakagami(columns[0], np.eye(1, dimension), *columns[1:])


@pytest.mark.parametrize(("dimension", "concentration"), [(3, 0.5), (20, 30), (100, 45)])
def test_the_density_is_scipys_directions_times_scipys_radii(dimension, concentration):
    proposal = single(dimension, concentration, 7, 3)
    points = proposal.sample(10, np.random.default_rng(0))
    radii = np.linalg.norm(points, axis=1)
    expected = (
        stats.vonmises_fisher(proposal.directions[0], concentration).logpdf(points / radii[:, None])
        + stats.nakagami(7, scale=np.sqrt(21)).logpdf(radii)
        - (dimension - 1) * np.log(radii)
    )
    assert proposal.log_ratio(points) + stats.norm.logpdf(points).sum(1) == pytest.approx(expected)


def test_weights_give_a_tail_probability_where_the_bessel_function_underflows():
    dimension, concentration = 2000, 4 * np.sqrt(2000)
    assert special.ive(dimension / 2 - 1, concentration) == 0
    proposal = single(dimension, concentration, dimension / 2 + 8, 2)
    points = proposal.sample(3000, np.random.default_rng(0))
    terms = np.exp(-proposal.log_ratio(points)) * (points[:, 0] > 4) / stats.norm.sf(4)
    assert abs(terms.mean() - 1) < 4 * stats.sem(terms) < 0.2


def test_a_fit_drops_the_noise_across_its_basis_and_keeps_a_signal_there():
    points = np.random.default_rng(0).standard_normal((50, 200))
    points[:, 0] += 4
    masses = np.full((1, 50), 1 / 50)
    raw = points.mean(0) / np.linalg.norm(points.mean(0))
    informed, misled = (fit_vmfn(points, masses, np.eye(200, 1, -axis), 1).directions[-1] for axis in (0, 1))
    assert informed[0] > 0.99 > 0.92 > raw[0]
    assert misled[0] == pytest.approx(raw[0], abs=0.02)
