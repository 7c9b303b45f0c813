"""A tsunami in one dimension: slip on a fault lifts the sea floor, and the shallow-water equations carry the wave."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

GRAVITY = 9.81
DIP = math.radians(14)
CELL, TIME_STEP, STEPS = 2000.0, 5.0, 480
CENTRES_KM = 2.0 * np.arange(200) + 1
DEPTHS = np.interp(CENTRES_KM, [0, 50, 100, 150, 180, 210, 250, 400], [50, 200, 1200, 2200, 4000, 7500, 5800, 5500])
GAUGE = slice(20, 22)
SOFTNESS = 0.003
"""In metres: how far the smooth maximum over time blurs the peak."""
BLOCK = 128
"""Samples solved together: few enough to stay in the processor's cache."""


def uplift(top_km: float, width_km: float, depth_km: float, patches: int) -> np.ndarray:
    """The floor's rise (patch, cell) for a unit of thrust slip: Okada's solution for an endless strike."""
    edges = width_km * np.arange(patches + 1)[:, None]
    s = (top_km - edges - CENTRES_KM) / (depth_km + edges * math.tan(DIP))
    below_edge = (math.sin(DIP) * np.arctan(s) + (math.cos(DIP) + s * math.sin(DIP)) / (1 + s * s)) / math.pi
    return -np.diff(below_edge, axis=0)


def gauge_heights(rise: Tensor) -> Tensor:
    """The water's height (sample, step) 40 to 44 km from the shore, by forward-backward steps on a staggered grid."""
    rest, rate = rise.new_tensor(DEPTHS), TIME_STEP / CELL
    floor, depth = rise - rest, rest.expand_as(rise)
    flux, gauge = rise.new_zeros(len(rise), len(rest) - 1), []
    for _ in range(STEPS):
        walled = pad(flux, (1, 1))
        left, right = walled[:, :-1], walled[:, 1:]
        depth = depth.add(right - left, alpha=-rate)
        momentum = (left + right).square() / depth
        flux = flux.add(momentum.diff(), alpha=-rate / 4)
        flux = flux.addcmul(depth[:, 1:] + depth[:, :-1], (depth + floor).diff(), value=-rate * GRAVITY / 2)
        gauge.append(depth[:, GAUGE].mean(1))
    return torch.stack(gauge, 1) - rest[GAUGE].mean()


def wave_height(slip: Tensor, top_km: Tensor, width_km: Tensor, depth_km: Tensor) -> Tensor:
    rise = slip @ slip.new_tensor(uplift(float(top_km), float(width_km), float(depth_km), slip.shape[1]))
    heights = torch.cat([gauge_heights(block) for block in rise.split(BLOCK)])
    return SOFTNESS * (torch.logsumexp(heights / SOFTNESS, 1) - math.log(STEPS))
