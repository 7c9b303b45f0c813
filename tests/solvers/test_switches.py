"""Pulses and switches in time, which a solver at rest would stride over."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlis

A = np.array([0.7, 1.0, 1.9])
ROOT_PI = np.sqrt(np.pi)


@pytest.mark.parametrize(
    ("forcing", "area"),
    [
        ("where(t >= 2 and t < 2.001, a, 0)", 0.001 * A),
        ("where(a < t < a + 0.001, 1, 0)", 0.001),
        ("a*(abs(t - 2) < 0.005)", 0.01 * A),
        ("where((t - 3*a)^2 < 1e-6, 1, 0)", 0.002),
        ("where(t - 5*floor(t/5) < 0.01*a, 1, 0)", 0.04 * A),
        ("where(sin(pi*t/5) > 0.99999, a, 0)", A * 20 / np.pi * np.arccos(0.99999)),
        ("max(0, 1 - abs(t - 7*a)/0.002)", 0.002),
        ("sign(t - 3) - sign(t - 3.001)", 0.002),
        ("min(max(t - 4, 0), 0.001) - min(max(t - 4.002, 0), 0.001)", 2e-6),
        ("sum(where(abs(t - [1, 5, 9]*a) < 0.001, [1, 2, 3], 0))", 0.012),
        ("where(t < a - 1, 1, 0)", np.maximum(A - 1, 0)),
        ("where(t < 20*a, 1, 0)", np.minimum(20 * A, 20)),
        ("exp(-((t - 7.3)/0.05)^2)", 0.05 * ROOT_PI),
        ("exp(-((t - 7.3*a)/0.001)^2)", 0.001 * ROOT_PI),
        ("exp(-(t - 7.3)*(t - 7.3)/1e-6)", 0.001 * ROOT_PI),
        ("tanh(1e4*(t - 7.3)) - tanh(1e4*(t - 7.302))", 0.004),
    ],
)
def test_the_area_of_a_pulse_from_rest(ode, forcing, area):
    assert_allclose(ode({"x": (0, forcing)}, "final(x)", {"a": A}, horizon=20).values(), area, rtol=2e-6, atol=1e-11)


def test_a_fault_that_is_cleared(ode):
    machine = {"f": (0, "(50*where(t >= 2 and t < 2.1, 0.8, 0) - 2*f) / (2*H)")}
    found = ode(machine, "peak(abs(f))", {"H": 4 * A}, horizon=20).values()
    assert_allclose(found, 20 * (1 - np.exp(-0.1 / (4 * A))), rtol=1e-6)


def test_a_watch_that_jumps_in_time(ode):
    found = ode({"x": ("a", "-x")}, "peak(x + where(abs(t - 3) < 0.001, 5, 0))", {"a": A}, horizon=20).values()
    assert_allclose(found, 5 + A * np.exp(-2.999), rtol=1e-6)


def test_endless_switching_is_reported(build_ode, monkeypatch):
    monkeypatch.setattr("mlis.solvers.switches.MAX_SWITCHES", 20)
    with pytest.raises(mlis.RunError, match="switches in time more than 20"):
        build_ode({"x": (0, "sign(sin(100*t))")}, "final(x)", {"a": A}, horizon=20).values()
