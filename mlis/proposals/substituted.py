"""A proposal that a user writes down: other laws for some of the inputs, in their own units."""

from collections.abc import Mapping

import numpy as np
import torch

from mlis.errors import InputError, at, choices
from mlis.inputs.distribution import Distribution
from mlis.inputs.joint import Inputs
from mlis.proposals.proposal import StandardNormal

_FAR = 37.0
"""Standard normals beyond this have tails that a float64 cannot hold."""


class Substituted:
    """Draws from the user's laws, and with probability `defensive` from the inputs' own.

    A draw that the inputs' law rules out comes back infinite: it has no weight, and needs no run.
    """

    def __init__(self, inputs: Inputs, laws: Mapping[str, Distribution], defensive: float) -> None:
        fitted = {}
        for name, law in laws.items():
            with at(name):
                if name not in inputs.laws:
                    raise InputError(f"'{name}' is not an input. {choices(name, inputs.laws)}")
                own = inputs.laws[name]
                fitted[name] = law.model_copy(update={"size": own.shape[0]}) if own.shape and not law.shape else law
                if not np.array_equal(fitted[name].varies, own.varies):
                    raise InputError("it must have the input's size, and a spread wherever the input has one.")
        self._inputs = inputs
        self._biased = Inputs({**inputs.laws, **fitted})
        self._defensive = defensive
        self._plain = StandardNormal(inputs.dimension)
        ends = inputs.from_standard(torch.tensor([[-_FAR], [_FAR]], dtype=torch.float64).expand(2, inputs.dimension))
        self.narrower = [
            name
            for name, law in fitted.items()
            if (law.log_pdf(ends[name]).isneginf() & inputs.laws[name].log_pdf(ends[name]).isfinite()).any()
        ]
        """The inputs that can take values which their proposal never gives."""

    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        normals = self._plain.sample(count, rng, even)
        biased = self._inputs.to_standard(self._biased.from_standard(torch.from_numpy(normals))).numpy()
        return np.where(rng.random((count, 1)) < self._defensive, normals, biased)

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        values = self._inputs.from_standard(torch.from_numpy(points))
        biased = (self._biased.log_pdf(values) - self._inputs.log_pdf(values)).numpy()
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log1p(-self._defensive) + biased, np.log(self._defensive))
