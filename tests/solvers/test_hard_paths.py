"""Stiff systems, and paths that end early."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

A = np.array([0.7, 1.9])


def by_scipy(rate, start, horizon):
    return solve_ivp(rate, (0, horizon), start, method="LSODA", rtol=1e-10, atol=1e-14).y[:, -1]


def test_a_fast_feed_into_a_slow_product(ode):
    tanks = {"feed": (10, "-1e6*feed"), "product": (0, "1e6*feed - a*product")}
    found = ode(tanks, "final(product)", {"a": A}, horizon=4).values()
    assert_allclose(found, 10 * 1e6 / (1e6 - A) * np.exp(-4 * A), rtol=1e-5)


def test_robertson(ode):
    def rate(t, s, a):
        return [
            -0.04 * a * s[0] + 1e4 * s[1] * s[2],
            0.04 * a * s[0] - 1e4 * s[1] * s[2] - 3e7 * s[1] ** 2,
            3e7 * s[1] ** 2,
        ]

    equations = {"x": (1, "-0.04*a*x + 1e4*y*z"), "y": (0, "0.04*a*x - 1e4*y*z - 3e7*y^2"), "z": (0, "3e7*y^2")}
    exact = [by_scipy(lambda t, s, a=a: rate(t, s, a), [1, 0, 0], 1e4)[1] for a in A]
    assert_allclose(ode(equations, "final(y)", {"a": A}, horizon=1e4).values(), exact, rtol=1e-5)


def test_van_der_pol_through_a_jump(ode):
    exact = by_scipy(lambda t, s: [s[1], 1000 * (1 - s[0] ** 2) * s[1] - s[0]], [2, 0], 1000)[0]
    oscillator = {"x": (2, "v"), "v": (0, "mu*(1 - x^2)*v - x")}
    assert_allclose(ode(oscillator, "final(x)", {"mu": [1000]}, horizon=1000, rtol=1e-5).values(), exact, rtol=1e-3)


def test_a_stiff_system_with_a_switch(ode):
    lagged = {"fast": (0, "1e7*(where(1 < t < 1 + a, 1, 0) - fast)"), "slow": (0, "fast - slow")}
    assert_allclose(ode(lagged, "peak(slow)", {"a": A}, horizon=5).values(), 1 - np.exp(-A), rtol=1e-5)


def test_a_stiff_system_that_follows_a_forcing(ode):
    found = ode({"x": (0, "-1e6*(x - a*sin(t))")}, "peak(x)", {"a": A}, horizon=3).values()
    assert_allclose(found, A, rtol=1e-5)


@pytest.mark.parametrize(
    ("event", "fails", "crashed"),
    [
        ("peak(x) >= 20", True, False),
        ("peak(x) < 20", False, False),
        ("trough(-x) <= -20", True, False),
        ("peak(x) >= 20 or final(x) < 0", True, False),
        ("peak(x) >= 20 and final(x) > 0", False, True),
        ("final(x) >= 20", False, True),
        ("trough(x) <= 0", False, True),
        ("final(x, 0, 0.25) >= 3", True, False),
    ],
)
def test_a_blow_up_is_a_crash_only_if_it_leaves_the_event_open(ode, event, fails, crashed):
    verdict = ode({"x": ("a", "x^2")}, "", {"a": [0.5, 2]}, horizon=1, event=event, rtol=1e-3).verdict()
    assert (bool(verdict.in_event[1]), bool(verdict.crashed[1])) == (fails, crashed)
    assert not verdict.crashed[0]


def test_a_blow_up_does_not_disturb_its_batch(ode):
    found = ode({"x": ("a", "x^2")}, "peak(x)", {"a": [0.5, 2, 0.9]}, horizon=1, event="peak(x) >= 20").values()
    assert_allclose(found[[0, 2]], [1, 9], rtol=1e-5)
    assert found[1] >= 20


@pytest.mark.parametrize(("start", "rate"), [("a", "-0.1*sqrt(x)"), ("sqrt(a)^2", "-0.1*sqrt(abs(x))")])
def test_an_undefined_rate_or_start_gives_nan(ode, start, rate):
    tank = ode({"x": (start, rate)}, "final(x)", {"a": [4, -1]}, horizon=1)
    assert_allclose(tank.values(), [1.95**2, np.nan], rtol=1e-6)
    assert tank.verdict().crashed.tolist() == [False, True]


def test_a_watch_that_is_undefined_is_a_crash(ode):
    verdict = ode({"x": (1, "-x")}, "peak(x + sqrt(a))", {"a": [4, -1]}, horizon=1).verdict()
    assert verdict.crashed.tolist() == [False, True]


def test_a_watch_that_becomes_undefined_is_a_crash(ode):
    verdict = ode({"x": ("a", -1)}, "", {"a": [4, 0.5]}, horizon=1, event="peak(sqrt(x)) > 9").verdict()
    assert verdict.crashed.tolist() == [False, True]
