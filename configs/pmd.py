import math

import torch
from torch import Tensor


def step(i: int, x: Tensor, z: Tensor) -> Tensor:
    """One segment of fibre turns the dispersion vector about a random axis in one plane, and adds half that axis."""
    cosine, angle = torch.erf(z[:, 0:1] / math.sqrt(2)), math.pi * torch.erf(z[:, 1:2] / math.sqrt(2))
    axis = torch.cat([cosine, z[:, 2:3].sign() * (1 - cosine**2).sqrt(), torch.zeros_like(cosine)], dim=1)
    along = axis * (axis * x).sum(1, keepdim=True)
    return along + (x - along) * angle.cos() + torch.linalg.cross(axis, x) * angle.sin() + axis / 2
