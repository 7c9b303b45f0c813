"""The exponential, Weibull and Gumbel laws, each a simple function of a unit exponential, and the gamma law."""

import math
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from mlis.errors import InputError
from mlis.inputs.marginal import Marginal
from mlis.inputs.scipy_laws import Continuous
from mlis.numerics.normal import normal_from_log_exponential, normal_log_cdf, normal_to_log_exponential
from mlis.settings import Numbers


class Exponential(Marginal):
    """An exponential input: `rate`, or its inverse `mean`."""

    family: ClassVar[str] = "exponential"
    rate: Numbers = None
    mean: Numbers = None

    def parameters(self) -> tuple[np.ndarray, ...]:
        (name,) = self._given(("rate",), ("mean",))
        return (self._positive(name) if name == "mean" else 1 / self._positive(name),)

    def uncut_from_standard(self, u: Tensor) -> Tensor:
        return -self._tensors(u)[0] * normal_log_cdf(-u)

    def uncut_to_standard(self, x: Tensor) -> Tensor:
        return normal_from_log_exponential(torch.log(x.clamp(min=0) / self._tensors(x)[0]))

    def uncut_log_pdf(self, x: Tensor) -> Tensor:
        (mean,) = self._tensors(x)
        return torch.where(x >= 0, -x / mean - mean.log(), -torch.inf)


class Gumbel(Marginal):
    """A Gumbel input, the law of a largest value: `mean` with `std` or `cv`; or `loc` and `scale`."""

    family: ClassVar[str] = "gumbel"
    mean: Numbers = None
    std: Numbers = None
    cv: Numbers = None
    loc: Numbers = None
    scale: Numbers = None

    def parameters(self) -> tuple[np.ndarray, ...]:
        centre, spread = self._given(("mean", "std"), ("mean", "cv"), ("loc", "scale"))
        if centre == "loc":
            return self._array("loc"), self._spread("scale")
        scale = self._spread(spread) * math.sqrt(6) / math.pi
        return self._array("mean") - np.euler_gamma * scale, scale

    def uncut_from_standard(self, u: Tensor) -> Tensor:
        loc, scale = self._tensors(u)
        return loc - scale * normal_to_log_exponential(-u)

    def uncut_to_standard(self, x: Tensor) -> Tensor:
        loc, scale = self._tensors(x)
        return -normal_from_log_exponential((loc - x) / scale)

    def uncut_log_pdf(self, x: Tensor) -> Tensor:
        loc, scale = self._tensors(x)
        reduced = (loc - x) / scale
        return reduced - reduced.exp() - scale.log()


class _Shaped(Marginal):
    """The keys that the Weibull and gamma laws share."""

    exponent: Numbers = Field(None, alias="shape")  # `shape` is taken: it is the shape of a value
    scale: Numbers = None
    mean: Numbers = None
    std: Numbers = None
    cv: Numbers = None

    def _moments(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and the deviation over it, unless the law is given by its shape and scale."""
        first, second = self._given(("shape", "scale"), ("mean", "std"), ("mean", "cv"))
        return None if first == "shape" else (self._positive("mean"), self._spread(second) / self._array("mean"))


class Weibull(_Shaped):
    """A Weibull input: `shape` and `scale`; or `mean` with `std` or `cv`."""

    family: ClassVar[str] = "weibull"

    def parameters(self) -> tuple[np.ndarray, ...]:
        """The scale, and the inverse of the shape."""
        if (moments := self._moments()) is None:
            return self._positive("scale"), 1 / self._positive("shape")
        from scipy.special import gamma

        power = np.vectorize(_weibull_power, otypes=[float])(moments[1])
        return moments[0] / gamma(1 + power), power

    def uncut_from_standard(self, u: Tensor) -> Tensor:
        scale, power = self._tensors(u)
        return scale * torch.exp(power * normal_to_log_exponential(u))

    def uncut_to_standard(self, x: Tensor) -> Tensor:
        scale, power = self._tensors(x)
        return normal_from_log_exponential(torch.log(x.clamp(min=0) / scale) / power)

    def uncut_log_pdf(self, x: Tensor) -> Tensor:
        scale, power = self._tensors(x)
        reduced = torch.log(x / scale) / power
        return torch.where(x > 0, reduced - reduced.exp() - torch.log(x * power), -torch.inf)


def _weibull_power(cv: float) -> float:
    """The inverse shape p that solves Γ(1 + 2p) / Γ(1 + p)² = 1 + cv²."""
    from scipy.optimize import brentq

    if cv < 1e-5:  # the equation drowns in rounding, and its leading term is as good
        return cv * math.sqrt(6) / math.pi
    if cv > 1e6:
        raise InputError("its deviation is over a million times its mean. Give shape and scale instead.")
    return brentq(lambda p: math.lgamma(1 + 2 * p) - 2 * math.lgamma(1 + p) - math.log1p(cv * cv), 1e-6, 30, xtol=1e-18)


class Gamma(_Shaped, Continuous):
    """A gamma input: `shape` and `scale`; or `mean` with `std` or `cv`."""

    family: ClassVar[str] = "gamma"
    scipy_name: ClassVar[str] = "gamma"

    def parameters(self) -> tuple[np.ndarray, ...]:
        if (moments := self._moments()) is None:
            return self._positive("shape"), np.array(0.0), self._positive("scale")
        mean, cv = moments
        return np.where(cv > 0, cv, 1) ** -2, np.where(cv > 0, 0, mean), mean * cv**2
