"""The solvers that mlis is timed against, each giving the peak of one state over continuous time.

Each reads the peak from a cubic through the values and slopes at the ends of each interval, which is as
accurate as the solution itself, and so lets it use the coarsest grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
import torchdiffeq

jax.config.update("jax_enable_x64", True)

Peaks = Callable[[np.ndarray], np.ndarray]
"""From starts (batch, state) to peaks (batch,)."""


@dataclass(frozen=True)
class System:
    rate: Callable[[Any, Any], Any]
    """Of an array library and a state whose first axis is the state's."""
    watched: int
    horizon: float


def _cubic_peak(xp: Any, left: Any, right: Any, rise_left: Any, rise_right: Any) -> Any:
    """The highest value on an interval. Rises are slopes times its length."""
    square, cube = 3 * (right - left) - 2 * rise_left - rise_right, 2 * (left - right) + rise_left + rise_right
    turns = (rise_left > 0) & (rise_right < 0)
    at = xp.where(turns, rise_left / (xp.sqrt(xp.abs(square * square - 3 * cube * rise_left)) - square), 0)
    return xp.maximum(right, left + at * (rise_left + at * (square + at * cube)))


def _grid_peak(xp: Any, values: Any, slopes: Any, spacing: float) -> Any:
    return xp.amax(_cubic_peak(xp, values[:-1], values[1:], spacing * slopes[:-1], spacing * slopes[1:]), 0)


def with_torchdiffeq(system: System, tolerance: float, intervals: int) -> Peaks:
    times = torch.linspace(0, system.horizon, intervals + 1, dtype=torch.float64)
    options = {"norm": lambda error: error.square().mean(0).max().sqrt()}

    def peaks(starts: np.ndarray) -> np.ndarray:
        start = torch.from_numpy(starts.T.copy())
        path = torchdiffeq.odeint(
            lambda _, x: system.rate(torch, x), start, times, rtol=tolerance, atol=tolerance, options=options
        ).transpose(0, 1)
        slopes = system.rate(torch, path)[system.watched]
        return _grid_peak(torch, path[system.watched], slopes, system.horizon / intervals).numpy()

    return peaks


def with_diffrax(system: System, tolerance: float, intervals: int) -> Peaks:
    def saved(_: Any, x: Any, __: Any) -> Any:
        return x[system.watched], system.rate(jnp, x)[system.watched]

    def peak(start: Any) -> Any:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, x, __: system.rate(jnp, x)),
            diffrax.Tsit5(),
            0.0,
            system.horizon,
            None,
            start,
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, system.horizon, intervals + 1), fn=saved),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        )
        values, slopes = solution.ys
        return _grid_peak(jnp, values, slopes, system.horizon / intervals)

    compiled = jax.jit(jax.vmap(peak))
    return lambda starts: np.asarray(compiled(starts))


def with_jax_scan(system: System, steps: int) -> Peaks:
    size, watched = system.horizon / steps, system.watched

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, k1, peak = carry
        k2 = system.rate(jnp, x + size / 2 * k1)
        k3 = system.rate(jnp, x + size / 2 * k2)
        k4 = system.rate(jnp, x + size * k3)
        after = x + size / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        slope = system.rate(jnp, after)
        here = _cubic_peak(jnp, x[watched], after[watched], size * k1[watched], size * slope[watched])
        return (after, slope, jnp.maximum(peak, here)), None

    @jax.jit
    def compiled(starts: Any) -> Any:
        return jax.lax.scan(step, (starts.T, system.rate(jnp, starts.T), starts[:, watched]), length=steps)[0][2]

    return lambda starts: np.asarray(compiled(starts))
