"""The laws whose maps have a closed form."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError
from mlis.inputs.distribution import Distribution
from mlis.numerics.normal import normal_cdf, normal_log_pdf, normal_quantile
from mlis.settings import Numbers


class Normal(Distribution):
    """A normal input: `mean`, and one of `std`, `var` and `cv` (the deviation over the mean)."""

    family: ClassVar[str] = "normal"
    mean: Numbers
    std: Numbers = None
    var: Numbers = None
    cv: Numbers = None

    def parameters(self) -> tuple[np.ndarray, ...]:
        _, spread = self._given(("mean", "std"), ("mean", "var"), ("mean", "cv"))
        return self._array("mean"), self._spread(spread)

    @property
    def varies(self) -> np.ndarray:
        return np.broadcast_to(self.parameters()[1] > 0, self.shape)

    def from_standard(self, u: Tensor) -> Tensor:
        mean, std = self._tensors(u)
        return mean + std * u

    def to_standard(self, x: Tensor) -> Tensor:
        mean, std = self._tensors(x)
        return (x - mean) / std

    def log_pdf(self, x: Tensor) -> Tensor:
        return normal_log_pdf(self.to_standard(x)) - self._tensors(x)[1].log()


class LogNormal(Distribution):
    """A lognormal input: its own `mean` with `std` or `cv`; or `log_mean` and `log_std` of its logarithm."""

    family: ClassVar[str] = "lognormal"
    mean: Numbers = None
    std: Numbers = None
    cv: Numbers = None
    log_mean: Numbers = None
    log_std: Numbers = None

    def parameters(self) -> tuple[np.ndarray, ...]:
        """A value on the law's scale, the logarithm of the median over it, and the deviation of that logarithm."""
        centre, spread = self._given(("mean", "std"), ("mean", "cv"), ("log_mean", "log_std"))
        if centre == "log_mean":
            return np.array(1.0), self._array(centre), self._spread(spread)
        mean = self._array("mean")
        if (mean <= 0).any():
            raise InputError(
                f"a lognormal variable is positive, but its mean is {mean.min():g}. "
                "If that is the mean of its logarithm, use log_mean and log_std instead."
            )
        variance = np.log1p((self._spread(spread) / mean) ** 2)
        return mean, -variance / 2, np.sqrt(variance)

    @property
    def varies(self) -> np.ndarray:
        return np.broadcast_to(self.parameters()[2] > 0, self.shape)

    def from_standard(self, u: Tensor) -> Tensor:
        scale, shift, spread = self._tensors(u)
        return scale * torch.exp(shift + spread * u)

    def to_standard(self, x: Tensor) -> Tensor:
        scale, shift, spread = self._tensors(x)
        return (torch.log(x.clamp(min=0) / scale) - shift) / spread

    def log_pdf(self, x: Tensor) -> Tensor:
        density = normal_log_pdf(self.to_standard(x)) - torch.log(x * self._tensors(x)[2])
        return torch.where(x > 0, density, -torch.inf)


class Uniform(Distribution):
    """An input spread evenly from `low` to `high`."""

    family: ClassVar[str] = "uniform"
    low: Numbers
    high: Numbers

    def parameters(self) -> tuple[np.ndarray, ...]:
        low, high = self._array("low"), self._array("high")
        if (low > high).any():
            raise InputError("low must not be above high.")
        return low, high

    @property
    def varies(self) -> np.ndarray:
        return np.broadcast_to(np.less(*self.parameters()), self.shape)

    def from_standard(self, u: Tensor) -> Tensor:
        low, high = self._tensors(u)
        return torch.where(u < 0, low + (high - low) * normal_cdf(u), high - (high - low) * normal_cdf(-u))

    def to_standard(self, x: Tensor) -> Tensor:
        low, high = self._tensors(x)
        return normal_quantile(((x - low) / (high - low)).clamp(0, 1), ((high - x) / (high - low)).clamp(0, 1))

    def log_pdf(self, x: Tensor) -> Tensor:
        low, high = self._tensors(x)
        return torch.where((low <= x) & (x <= high), -torch.log(high - low), -torch.inf)
