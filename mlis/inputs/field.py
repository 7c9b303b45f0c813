"""A Gaussian random field on a grid, by its Karhunen-Loève expansion."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, TypeAdapter
from torch import Tensor

from mlis.errors import InputError, choices
from mlis.inputs.distribution import MAX_DENSE, Distribution, tensors
from mlis.numerics.normal import normal_log_pdf
from mlis.settings import Count, Number, Numbers, Positive, Settings, keyword

_KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "squared-exponential": lambda r: np.exp(-r * r / 2),
    "matern-3/2": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern-5/2": lambda r: (1 + math.sqrt(5) * r + 5 * r * r / 3) * np.exp(-math.sqrt(5) * r),
}
"""The correlation of two points that lie r correlation lengths apart."""
_ROUNDING = 1e-13
"""Eigenvalues below this share of the largest are noise."""


class _Line(Settings):
    """The midpoints of equal `cells` from `low` to `high`, or evenly spaced `points` with both ends."""

    low: Number
    high: Number
    cells: Count | None = None
    points: Count | None = None

    def model_post_init(self, _: Any) -> None:
        if (self.cells is None) == (self.points is None):
            raise InputError("give either cells, for their midpoints, or points, which include both ends.")
        if self.low >= self.high:
            raise InputError("low must be below high.")

    def __len__(self) -> int:
        return self.cells or self.points or 0

    def places(self) -> np.ndarray:
        if self.cells is None:
            return np.linspace(self.low, self.high, len(self))
        return self.low + (self.high - self.low) * (np.arange(self.cells) + 0.5) / self.cells


def _grid(value: Any) -> Any:
    grid = _Line.read(value) if isinstance(value, Mapping) else TypeAdapter(Numbers).validate_python(value)
    if isinstance(grid, float):
        raise InputError("expected a list of points, or keys such as {low: 0, high: 1, cells: 100}.")
    if (count := (grid.cells or grid.points or 0) if isinstance(grid, _Line) else len(grid)) > MAX_DENSE:
        raise InputError(f"it has {count:,} points, and the limit is {MAX_DENSE:,}.")
    return grid


def _plain(grid: Any) -> Any:
    return grid.model_dump(exclude_none=True) if isinstance(grid, _Line) else grid


def _kernel(name: Any) -> str:
    if keyword(name) not in _KERNELS:
        raise InputError(f"unknown kernel '{name}'. {choices(name, _KERNELS)}")
    return keyword(name)


class GaussianField(Distribution):
    """A normal value at each point of `grid`, correlated by `kernel` over the distance `length`.

    It is `mean` + Σ √λ q u over the `terms` largest eigenpairs (λ, q) of the covariance matrix on the grid.
    What the other terms would add to the variance (`std`, `var` or `cv`) is left out, not made up for.
    """

    family: ClassVar[str] = "gaussian-field"
    mean: Numbers
    std: Numbers = None
    var: Numbers = None
    cv: Numbers = None
    kernel: Annotated[str, BeforeValidator(_kernel)]
    length: Positive
    grid: Annotated[Any, PlainValidator(_grid), PlainSerializer(_plain)]
    terms: Count

    def model_post_init(self, _: Any) -> None:
        for name in self._given(("mean", "std"), ("mean", "var"), ("mean", "cv")):
            if self._array(name).shape not in ((), self.shape):
                raise InputError(f"expected one number, or one for each of the {len(self.grid)} points.", (name,))
        if self.terms > len(self.grid):
            raise InputError(f"a grid of {len(self.grid)} points has no more terms than that.", ("terms",))
        _ = self._expansion

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.grid),)

    @property
    def varies(self) -> np.ndarray:
        return self._std > 0

    @property
    def active(self) -> np.ndarray:
        return np.full(self.terms, self.varies.any())

    def from_standard(self, u: Tensor) -> Tensor:
        mean, modes, spreads = tensors(self._expansion, u)
        return mean + (u * spreads) @ modes

    def to_standard(self, x: Tensor) -> Tensor:
        """The terms of the nearest field that the expansion can give."""
        mean, modes, spreads = tensors(self._expansion, x)
        return (x - mean) @ modes.T / spreads

    def log_pdf(self, x: Tensor) -> Tensor:
        """The density within the space that the terms span."""
        return normal_log_pdf(self.to_standard(x)) - tensors(self._expansion, x)[2].log()

    @cached_property
    def _std(self) -> np.ndarray:
        name = next(name for name in ("std", "var", "cv") if getattr(self, name) is not None)
        return np.broadcast_to(self._spread(name), self.shape)

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the unit eigenvectors as rows, and the roots of their eigenvalues, the largest first."""
        from scipy.linalg import eigh
        from scipy.spatial.distance import cdist

        count = len(self.grid)
        places = (self.grid.places() if isinstance(self.grid, _Line) else np.array(self.grid)).reshape(count, -1)
        covariance = _KERNELS[self.kernel](cdist(places, places) / self.length) * self._std * self._std[:, None]
        values, vectors = eigh(covariance, subset_by_index=(count - self.terms, count - 1))
        values, modes = values[::-1], vectors.T[::-1]
        if 0 < (real := int((values > _ROUNDING * values[0]).sum())) < self.terms:
            raise InputError(f"the first {real} terms hold all of this field's variance. Use no more.", ("terms",))
        # The largest entry of a symmetric mode is a tie, which rounding would break either way.
        leading = (np.abs(modes) > 0.3 * np.abs(modes).max(1, keepdims=True)).argmax(1)
        signs = np.sign(modes[np.arange(self.terms), leading])
        return self._array("mean"), modes * signs[:, None] * self.varies, np.sqrt(values.clip(min=0))
