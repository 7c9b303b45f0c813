"""All the inputs together: one point of standard normal space gives a value to each."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError, at
from mlis.expressions.tokens import check_name
from mlis.inputs.catalogue import read_distribution
from mlis.inputs.distribution import MAX_DIMENSION, Distribution


class Inputs:
    def __init__(self, laws: Mapping[str, object]) -> None:
        self.laws: dict[str, Distribution] = {}
        self.columns: dict[str, slice] = {}
        """Where each input's random entries lie in a point."""
        self.dimension = 0
        for name, content in laws.items():
            with at(str(name)):
                check_name(name)
                self.laws[name] = law = read_distribution(content)
            self.columns[name] = slice(self.dimension, self.dimension + int(law.varies.sum()))
            self.dimension = self.columns[name].stop
        if self.dimension == 0:
            raise InputError("nothing is uncertain. At least one input needs a spread.")
        if self.dimension > MAX_DIMENSION:
            raise InputError(f"there are {self.dimension:,} random entries, and the limit is {MAX_DIMENSION:,}.")

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: law.shape for name, law in self.laws.items()}

    def from_standard(self, points: Tensor) -> dict[str, Tensor]:
        """Each input's values, batch first, at points (batch, dimension)."""
        values = {}
        for name, law in self.laws.items():
            normals, varies = points[:, self.columns[name]], law.varies.reshape(-1)
            if not varies.all():
                places = torch.tensor(np.flatnonzero(varies), device=points.device)
                normals = points.new_zeros(len(points), varies.size).index_copy(1, places, normals)
            values[name] = law.from_standard(normals.reshape(len(points), *law.shape))
        return values

    def to_standard(self, values: Mapping[str, Tensor]) -> Tensor:
        return self._random_entries({name: law.to_standard(values[name]) for name, law in self.laws.items()})

    def log_pdf(self, values: Mapping[str, Tensor]) -> Tensor:
        """The joint log-density of the random entries."""
        return self._random_entries({name: law.log_pdf(values[name]) for name, law in self.laws.items()}).sum(1)

    def to_dict(self) -> dict[str, object]:
        return {name: law.to_dict() for name, law in self.laws.items()}

    def _random_entries(self, values: Mapping[str, Tensor]) -> Tensor:
        flat = {name: value.reshape(len(value), -1) for name, value in values.items()}
        return torch.cat([flat[name][:, np.flatnonzero(law.varies)] for name, law in self.laws.items()], dim=1)
