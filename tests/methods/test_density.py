import numpy as np
import pytest
from scipy import stats

import mlis

PAIR = {"u": mlis.Normal(mean=0, std=1, size=2)}


def density(model, method=None, budget=20, seed=0):
    return mlis.density(mlis.Problem(inputs=PAIR, model=model), method, budget=budget, seed=seed)


def exceedance(result, levels):
    return np.exp(np.interp(levels, result.grid, np.log(np.clip(result.exceedance, 1e-300, 1))))


def test_the_platform_is_right_to_one_in_a_million_from_25_runs():
    result = mlis.density(mlis.load("gp_platform"), {"batch": 6}, budget=25, seed=0)
    ratios = exceedance(result, [0.25, 0.5, 1, 1.5]) / [0.2476, 0.01689, 8.568e-5, 5.672e-7]
    assert np.abs(np.log(ratios)).max() < np.log(1.5)
    assert np.trapezoid(result.pdf, result.grid) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("criterion", ["likelihood-weighted", "log-l1", "latin-hypercube"])
def test_each_criterion_finds_a_skewed_law_within_its_band(criterion):
    result = density("exp(0.3*u[0] - 0.4*u[1])", {"criterion": criterion, "batch": 12}, budget=36)
    law, levels = stats.lognorm(0.5), np.exp(np.linspace(-2, 2, 41))
    lower, upper = (np.interp(levels, result.grid, edge) for edge in (result.lower, result.upper))
    assert ((lower <= law.pdf(levels)) & (law.pdf(levels) <= upper)).mean() > 0.8
    assert (upper < 1.5 * lower).all()
    assert exceedance(result, levels) == pytest.approx(law.sf(levels), rel=0.1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [("0*u[0] + 2", "has no density"), ("max(u[0], 0)", "exactly 0"), ("u[0] + sqrt(u[1] + 1)", "crashed")],
)
def test_an_output_that_a_process_cannot_give_a_density_for_is_flagged(model, cause):
    result = density(model, {"batch": 10})
    assert result.status == "unreliable"
    assert any(cause in warning for warning in result.warnings)
