import torch
from torch import Tensor


def step(i: int, x: Tensor, z: Tensor, odds: Tensor) -> Tensor:
    """Win one with probability `odds`, or else lose one."""
    return x + torch.where(torch.special.ndtr(z) < odds, 1.0, -1.0)
