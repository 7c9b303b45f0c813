"""Laws on a list of values: data as their own law, and values with given chances."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError
from mlis.inputs.distribution import tensors
from mlis.inputs.marginal import Marginal
from mlis.numerics.normal import normal_log_mass, normal_quantile
from mlis.settings import Numbers


class Empirical(Marginal):
    """An input that takes each of its `values` with the same probability."""

    family: ClassVar[str] = "empirical"
    not_per_entry: ClassVar[tuple[str, ...]] = (*Marginal.not_per_entry, "values")
    values: Numbers

    def parameters(self) -> tuple[np.ndarray, ...]:
        if (values := self._array("values")).ndim != 1:
            raise InputError("expected a list of numbers.", ("values",))
        return (np.ptp(values),)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def observed(self) -> tuple[float, float] | None:
        return float(self._steps[0][0]), float(self._steps[0][-1])

    def uncut_from_standard(self, u: Tensor) -> Tensor:
        values, edges = tensors(self._steps, u)
        return values[torch.searchsorted(edges[1:-1], u.detach().contiguous())]

    def uncut_cell(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, edges = tensors(self._steps, x)
        x = x.detach().contiguous()
        return edges[torch.searchsorted(values, x)], edges[torch.searchsorted(values, x, right=True)]

    def uncut_log_pdf(self, x: Tensor) -> Tensor:
        return normal_log_mass(*self.uncut_cell(x))

    def _masses(self) -> np.ndarray:
        return np.ones(len(self.values))

    @cached_property
    def _steps(self) -> tuple[Tensor, Tensor]:
        """The distinct values in order, and the standard normals that part them, from -inf to inf."""
        possible = self._masses() > 0
        values, places = np.unique(self._array("values")[possible], return_inverse=True)
        masses = np.bincount(places, self._masses()[possible])
        below, above = np.r_[0.0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0.0]
        edges = normal_quantile(torch.from_numpy(below / below[-1]), torch.from_numpy(above / above[0]))
        return torch.from_numpy(values), edges


class Categorical(Empirical):
    """An input that takes each of its `values` with a probability in proportion to its entry of `weights`."""

    family: ClassVar[str] = "categorical"
    not_per_entry: ClassVar[tuple[str, ...]] = (*Empirical.not_per_entry, "weights")
    weights: Numbers

    def parameters(self) -> tuple[np.ndarray, ...]:
        super().parameters()
        weights = self._masses()
        if weights.shape != (len(self.values),):
            raise InputError(f"expected a list with one for each of the {len(self.values)} values.", ("weights",))
        if (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise InputError("none may be negative, and their sum must be positive and finite.", ("weights",))
        return (np.ptp(self._array("values")[weights > 0]),)

    @property
    def observed(self) -> None:
        return None

    def _masses(self) -> np.ndarray:
        return self._array("weights")
