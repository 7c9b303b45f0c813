"""Data as their own law."""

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
    def observed(self) -> tuple[float, float]:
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

    @cached_property
    def _steps(self) -> tuple[Tensor, Tensor]:
        """The distinct values in order, and the standard normals that part them, from -inf to inf."""
        values, counts = np.unique(self._array("values"), return_counts=True)
        below, total = torch.from_numpy(np.r_[0.0, counts.cumsum()]), len(self.values)
        return torch.from_numpy(values), normal_quantile(below / total, (total - below) / total)
