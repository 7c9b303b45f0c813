"""SciPy's laws far into their tails, where many of its quantiles and some of its probabilities give out.

A tail is named by its side: -1 for the lower, and 1 for the upper.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, logsumexp

_TRUSTED = 4.0
"""Within this many deviations, SciPy's quantiles are taken unchecked."""
_LARGEST = np.finfo(np.float64).max


@contextmanager
def quietly() -> Iterator[None]:
    """SciPy warns about each overflow on the way to a right answer."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Tails(ABC):
    """A SciPy family at location 0 and scale 1, with shape parameters for each element of a flat array."""

    family: Any
    shapes: Sequence[np.ndarray]

    def __getitem__(self, which: np.ndarray) -> Self:
        return type(self)(self.family, [shape[which] for shape in self.shapes])

    def log_tail(self, x: np.ndarray, side: int) -> np.ndarray:
        """log P(X <= x) on the lower side, and log P(X > x) on the upper."""
        # Not logcdf and logsf: by default they search for the median on every call.
        tail = (self.family.sf if side > 0 else self.family.cdf)(x, *self.shapes).clip(0, 1)
        # A small tail that is a multiple of 2^-56 was taken as a difference from one, and has lost its digits.
        units = tail * 2.0**56
        lost = ~(tail > 1e-300) | ((tail < 1e-7) & (np.abs(units - units.round()) < 1e-14 * units))
        start, stop = self.family.support(*self.shapes)
        log_tail = np.log(tail)
        if (lost := lost & (start <= x) & (x < stop) & np.isfinite(x)).any():
            again = self[lost]._from_density(x[lost], side)
            log_tail[lost] = np.where(np.isnan(again), log_tail[lost], again)
        return log_tail

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The values with the quantiles of the standard normals `u`."""
        x = np.full(u.shape, np.nan)
        for side, which in ((-1, u <= 0), (1, u > 0)):
            if which.any():
                x[which] = self[which]._quantile(np.abs(u[which]), side)
        return x

    @abstractmethod
    def log_pdf(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _from_density(self, x: np.ndarray, side: int) -> np.ndarray:
        """The log-tail by adding up the density, or NaN where that cannot be done."""

    @abstractmethod
    def _quantile(self, depth: np.ndarray, side: int) -> np.ndarray: ...

    def _passed(self, x: np.ndarray, target: np.ndarray, side: int) -> np.ndarray:
        """Whether `x` is at or above the quantile whose tail has the logarithm `target`."""
        log_tail = self.log_tail(x, side)
        return ~(log_tail > target) if side > 0 else log_tail >= target


class ContinuousTails(Tails):
    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return self.family.logpdf(x, *self.shapes)

    def _from_density(self, x: np.ndarray, side: int) -> np.ndarray:
        """The trapezoid rule, over distances from `x` that grow doubly exponentially."""
        room = side * (self.family.support(*self.shapes)[side > 0] - x)
        nudge = np.minimum(1e-6 * np.abs(x), room / 2)
        decay = (self.log_pdf(x) - self.log_pdf(x + side * nudge)) / nudge
        unit = np.fmin(np.where(decay > 0, 1 / decay, np.abs(x)), room)
        nodes, step = np.linspace(-4, 5, 91, retstep=True)
        nodes = nodes[:, None]
        stretched = unit * np.exp(np.pi / 2 * np.sinh(nodes))
        squeeze = 1 / (1 + stretched / room)  # folds the half line into a finite support
        terms = self.log_pdf(x + side * stretched * squeeze)
        terms += np.log(stretched) + 2 * np.log(squeeze) + np.log(step * np.pi / 2 * np.cosh(nodes))
        return logsumexp(np.where(np.isfinite(terms), terms, -np.inf), axis=0)

    def _quantile(self, depth: np.ndarray, side: int) -> np.ndarray:
        target = log_ndtr(-depth)
        invert = self.family.isf if side > 0 else self.family.ppf
        x, far = np.empty(depth.shape), depth > _TRUSTED
        x[~far] = invert(np.exp(target[~far]), *self[~far].shapes)
        if far.any():
            law, target = self[far], target[far]
            try:
                found = invert(np.exp(target), *law.shapes)
            except (ArithmeticError, RuntimeError, ValueError):
                found = np.full(target.shape, np.nan)
            if (wrong := ~(np.abs(law.log_tail(found, side) / target - 1) < 1e-11)).any():
                found[wrong] = law[wrong]._bisected(target[wrong], side)
            x[far] = found
        return x

    def _bisected(self, target: np.ndarray, side: int) -> np.ndarray:
        """Halve the floats themselves, in their order as integers: 64 steps reach any size to the last bit."""
        median = np.full(target.shape, self.family.ppf(0.5, *self.shapes))
        outer = np.full(target.shape, self.family.support(*self.shapes)[side > 0]).clip(-_LARGEST, _LARGEST)
        # Some families give nonsense far beyond the answer, so the outer end is looked for from the inside.
        short = np.abs(outer) == _LARGEST
        for power in (0, 2, 4, 6, 8, 12, 16, 32, 64, 128, 256, 512):
            if not short.any():
                break
            trial = median + side * 2.0**power
            enough = short & (self._passed(trial, target, side) == (side > 0))
            outer, short = np.where(enough, trial, outer), short & ~enough
        low, high = (_ordinal(end.view(np.int64)) for end in (median, outer)[::side])
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            passed = self._passed(_ordinal(middle).view(np.float64), target, side)
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
        return _ordinal(low if side > 0 else high).view(np.float64)


def _ordinal(bits: np.ndarray) -> np.ndarray:
    """From a float's bits to its rank among the floats, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


class DiscreteTails(Tails):
    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return self.family.logpmf(x, *self.shapes)

    def log_tail(self, x: np.ndarray, side: int) -> np.ndarray:
        if not self._alike():
            return super().log_tail(x, side)
        # A batch holds few distinct counts.
        distinct, first, back = np.unique(x, return_index=True, return_inverse=True)
        return Tails.log_tail(self[first], distinct, side)[back]

    def _alike(self) -> bool:
        return all((shape == shape[:1]).all() for shape in self.shapes)

    def _from_density(self, x: np.ndarray, side: int) -> np.ndarray:
        terms = self.log_pdf(x + (side > 0) + side * np.arange(1024)[:, None])
        total = logsumexp(terms, axis=0)
        return np.where(terms[-1] < total - 25, total, np.nan)

    def _quantile(self, depth: np.ndarray, side: int) -> np.ndarray:
        """Step out from the median in doubling strides, then halve. SciPy's own search fails beyond 8 deviations."""
        target = log_ndtr(-depth).clip(min=-1e6)
        median = self.family.ppf(0.5, *([shape[0] for shape in self.shapes] if self._alike() else self.shapes))
        inner = np.full(target.shape, median - (side > 0))
        outer = inner + side
        for power in range(1, 53):
            if not (short := self._passed(outer, target, side) != (side > 0)).any():
                break
            inner, outer = np.where(short, outer, inner), np.where(short, outer + side * 2.0**power, outer)
        low, high = (inner, outer)[::side]
        while (
            wide := high - low > np.spacing(np.maximum(high, -low)).clip(min=1)
        ).any():  # floats skip counts past 2^53
            middle = np.floor(low[wide] / 2 + high[wide] / 2)
            passed = self[wide]._passed(middle, target[wide], side)
            low[wide], high[wide] = np.where(passed, low[wide], middle), np.where(passed, middle, high[wide])
        return high
