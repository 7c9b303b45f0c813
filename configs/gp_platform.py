"""Peak loads on a pile 2 m wide in 60 m of water, by Morison's formula: a cheap stand-in for a flow solver."""

import math

import torch
from torch import Tensor

DEPTH = 60.0
GROUP_SPEED = 10.649
FREQUENCY = 2 * math.pi / 12


def loads(height: Tensor, length: Tensor) -> dict[str, Tensor]:
    """The force (MN) and the moment about the foot (MN m), as the wave group height sech(x / length) passes."""
    t = torch.linspace(-12, 12, 1201).to(height)
    pace, phase = GROUP_SPEED / length[:, None], FREQUENCY * t
    envelope = height[:, None] / torch.cosh(pace * t)
    surface = envelope * phase.cos()
    rise = -pace * torch.tanh(pace * t) * surface - FREQUENCY * envelope * phase.sin()
    wetted, drag = 1 + surface / DEPTH, surface * surface.abs()
    force = wetted * (0.11394 * rise + 0.0060526 * drag)
    moment = wetted**2 * (4.1015 * rise + 0.25221 * drag)
    return {"force": force.abs().amax(1), "moment": moment.abs().amax(1)}
