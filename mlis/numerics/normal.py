"""The standard normal law, accurate far into its tails."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal_cdf(u: Tensor) -> Tensor:
    """Φ(u). torch's own `ndtr` is 2% off at -8, and 0 beyond."""
    return 0.5 * torch.erfc(-u / math.sqrt(2))


def normal_log_pdf(u: Tensor) -> Tensor:
    return -0.5 * u * u - LOG_ROOT_TWO_PI


def normal_quantile(below: Tensor, above: Tensor) -> Tensor:
    """The u with these probabilities below and above it, taken from whichever has not rounded to 1."""
    return torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
