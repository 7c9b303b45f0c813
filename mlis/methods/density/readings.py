"""Two readings of each input, between which the Gaussian process chooses: its normal score, and its value.

A product of lognormals is simple in the first, and a sum of uniforms in the second.
"""

import numpy as np
import torch

from mlis.inputs.joint import Inputs
from mlis.inputs.marginal import Marginal

_TABLE = np.linspace(-8, 8, 3201)
_SPAN = 5.0
"""Values are scaled so that the two readings agree at these normal scores."""


class Readings:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.discrete = np.zeros(inputs.dimension, bool)
        self._tables = np.tile(_TABLE[:, None], inputs.dimension)
        normals = torch.tensor(self._tables)
        for name, law in inputs.laws.items():
            if isinstance(law, Marginal) and law.active.any():
                self._tables[:, inputs.columns[name]] = self._values(name, normals)
                self.discrete[inputs.columns[name]] = law.discrete
        low, self._middle, high = self._tables[np.searchsorted(_TABLE, [-_SPAN, 0, _SPAN])]
        self._scale = np.where(high > low, high - low, 1) / (2 * _SPAN)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(batch, 2, dimension). A discrete input is read by its value alone, since its normal score says more."""
        normals = self._inputs.correlate(torch.tensor(points))
        scores = normals.numpy()
        place = (scores.clip(_TABLE[0], _TABLE[-1]) - _TABLE[0]) / (_TABLE[1] - _TABLE[0])
        row, column = np.minimum(place.astype(int), len(_TABLE) - 2), np.arange(points.shape[1])
        values = self._tables[row, column]
        values += (place - row) * (self._tables[row + 1, column] - values)
        for name, columns in self._inputs.columns.items():
            if self.discrete[columns].any():
                values[:, columns] = self._values(name, normals)
        # A heavy tail goes on to values that would swamp the kernel.
        values = ((values - self._middle) / self._scale).clip(-20 * _SPAN, 20 * _SPAN)
        return np.stack([np.where(self.discrete, values, scores), values], 1)

    def _values(self, name: str, normals: torch.Tensor) -> np.ndarray:
        return np.nan_to_num(self._inputs.active(name, self._inputs.value(name, normals)).numpy())
