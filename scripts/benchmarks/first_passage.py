"""A damped oscillator under 100 random loads passes a level at some time: one problem, as four kinds of model.

Its response is linear in the loads, so the event is a union of half-spaces, and the reference comes from those.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import special
from study import Case
from torch import Tensor

LEVEL = 4.2
LOADS = {"u": {"dist": "normal", "mean": 0, "std": 1, "size": 100}}
POLE = np.pi * (-0.05 + 1j)
"""Of the free motion, whose period is 2."""

_LAGS = np.subtract.outer(np.arange(1, 101), np.arange(100)).clip(min=0)
_KICKED = np.exp(0.1 * POLE * _LAGS).imag
GAIN = 1 / np.linalg.norm(_KICKED[-1])
RESPONSE = GAIN * _KICKED
"""(step, load), for a kick at every tenth of a time unit. The last step has a variance of 1."""


def beyond_either_side(rows: np.ndarray, draws: int = 200_000) -> tuple[float, float]:
    """P(max |rows @ u| ≥ LEVEL) and its relative error, by Owen, Maximov and Chertkov's sampler for unions."""
    rng, spreads, shares = np.random.default_rng(0), np.linalg.norm(rows, axis=1), []
    tails = special.ndtr(-LEVEL / spreads)
    for _ in range(draws // 5000):
        picks = rng.choice(len(rows), 5000, p=tails / tails.sum())
        normals, points = rows[picks] / spreads[picks, None], rng.standard_normal((5000, rows.shape[1]))
        heights = -special.ndtri(rng.random(5000) * tails[picks])
        points += normals * (heights - (points * normals).sum(1))[:, None]
        shares.append(1 / (np.abs(points @ rows.T) >= LEVEL - 1e-9).sum(1))
    return float(2 * tails.sum() * np.mean(shares)), float(np.std(shares) / np.mean(shares) / np.sqrt(draws))


def largest_sway(u: Tensor) -> Tensor:
    return (u @ u.new_tensor(RESPONSE).T).abs().amax(1)


def kick(i: int, x: Tensor, z: Tensor) -> Tensor:
    turn = np.exp(0.1 * POLE)
    kicked = x + GAIN * z * x.new_tensor([0, 1])
    return kicked @ x.new_tensor([[turn.real, -turn.imag], [turn.imag, turn.real]])


def _as_ode() -> Case:
    """In continuous time, with the load a sum of 50 cosines and 50 sines."""
    rates, phases = np.tile(np.arange(1, 51) * np.pi / 10, 2), np.repeat([0, -np.pi / 2], 50)
    times = np.linspace(0.005, 10, 2000)[:, None]
    turns, angles = np.multiply.outer([1j, -1j], rates)[:, None], np.multiply.outer([1j, -1j], phases)[:, None]
    rows = (np.exp(angles) * (np.exp(turns * times) - np.exp(POLE * times)) / (turns - POLE)).imag.mean(0)
    gain = 1 / np.linalg.norm(rows[-1])
    states = {
        "x": {"start": 0, "rate": "pi*(v - 0.05*x)"},
        "v": {"start": 0, "rate": "gain*(u @ cos(rates*t + phases)) - pi*(x + 0.05*v)"},
    }
    content = {
        "inputs": LOADS,
        "constants": {"gain": gain, "rates": rates, "phases": phases},
        "model": {"ode": states, "horizon": 10},
        "event": f"peak(abs(x)) >= {LEVEL}",
    }
    return Case("first passage, as an ODE", content, *beyond_either_side(gain * rows, 50_000))


@cache
def first_passages() -> list[Case]:
    static: dict[str, Any] = {"inputs": LOADS, "event": f"y >= {LEVEL}"}
    chain = {"chain": kick, "start": [0, 0], "noise": 1, "steps": 100}
    contents = {
        "an expression": static | {"constants": {"A": RESPONSE}, "model": {"expression": "max(abs(A @ u))"}},
        "a function": static | {"model": {"python": largest_sway}},
        "a chain": {"model": chain, "event": f"peak(abs(x[0])) >= {LEVEL}"},
    }
    reference = beyond_either_side(RESPONSE)
    return [*(Case(f"first passage, as {kind}", content, *reference) for kind, content in contents.items()), _as_ode()]
