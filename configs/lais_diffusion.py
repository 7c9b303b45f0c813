"""-(a v')' = 1 on [0, 1], with v(0) = 0 and v'(1) = 0."""

import torch
from torch import Tensor


def end_value(log_a: Tensor) -> Tensor:
    """v(1) by linear elements with `a` constant on each. The flux a v' is 1 - x, so no system is solved."""
    cells = log_a.shape[1]
    middles = (torch.arange(cells).to(log_a) + 0.5) / cells
    return ((1 - middles) * torch.exp(-log_a)).mean(1)
