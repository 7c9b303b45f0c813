"""Laws that exist only as a SciPy object, such as a mixture, a histogram or a user's own subclass."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError, describe
from mlis.inputs.distribution import tensors
from mlis.inputs.marginal import Marginal
from mlis.inputs.scipy_laws import Continuous
from mlis.inputs.tails import quietly
from mlis.numerics.normal import normal_log_pdf
from mlis.settings import Numbers

_DEPTHS = np.linspace(-6, 6, 49)
"""The standard normals whose quantiles describe such a law. Stored descriptions depend on them."""
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}


class Opaque(Continuous):
    """One continuous number, computed by the object `source`."""

    family: ClassVar[str] = "scipy-object"
    source: Any

    def model_post_init(self, _: Any) -> None:
        try:
            with quietly():
                self._check()
        except InputError:
            raise
        except Exception as error:  # a user's subclass can fail in any way
            raise InputError(f"asking this SciPy object for its quantiles raised {describe(error)}") from error
        super().model_post_init(_)

    def _check(self) -> None:
        if np.ndim(median := self._family().ppf(0.5)):
            raise InputError("a SciPy object of this kind must be a single number. Give each entry its own input.")
        if any("discrete" in kind.__name__.lower() for kind in type(self.source).__mro__):
            raise InputError(
                "a discrete law of this kind cannot be an input. Use a frozen one of scipy.stats, "
                "or list its values with scipy.stats.rv_discrete(values=...)."
            )
        if not np.isfinite(median) or not np.isfinite(self._quantiles).all():
            raise InputError("this SciPy object gives no finite quantiles. Check its parameters.")

    def parameters(self) -> tuple[np.ndarray, ...]:
        return np.array(0.0), np.array(1.0)

    def to_dict(self) -> dict[str, Any]:
        """Quantiles, which tell it from another law and make an `Outline` of it."""
        return {"dist": self.family, "quantiles": self._quantiles} | ({"size": self.size} if self.size else {})

    def _family(self) -> Any:
        if not hasattr(self.source, "iccdf"):
            return self.source
        names = ("cdf", "logpdf", "support", *_NEWER_NAMES)
        return SimpleNamespace(**{name: getattr(self.source, _NEWER_NAMES.get(name, name)) for name in names})

    @cached_property
    def _quantiles(self) -> tuple[float, ...]:
        # Rounded, so that the last bits of another machine do not make it another law.
        return tuple(float(f"{x:.10g}") for x in self.uncut_from_standard(torch.from_numpy(_DEPTHS)).tolist())


class Outline(Marginal):
    """What a description keeps of an `Opaque` law: straight lines between its quantiles.

    That is near enough to shape a proposal from a checkpoint, and is never the law of a problem.
    """

    family: ClassVar[str] = Opaque.family
    not_per_entry: ClassVar[tuple[str, ...]] = (*Marginal.not_per_entry, "quantiles")
    quantiles: Numbers

    def parameters(self) -> tuple[np.ndarray, ...]:
        return (np.ptp(self._array("quantiles")),)

    def uncut_from_standard(self, u: Tensor) -> Tensor:
        return _on_lines(u, _DEPTHS, self.quantiles)[0]

    def uncut_to_standard(self, x: Tensor) -> Tensor:
        return _on_lines(x, self.quantiles, _DEPTHS)[0]

    def uncut_log_pdf(self, x: Tensor) -> Tensor:
        u, slope = _on_lines(x, self.quantiles, _DEPTHS)
        return normal_log_pdf(u) + slope.log()


def _on_lines(places: Tensor, knots: Any, heights: Any) -> tuple[Tensor, Tensor]:
    """The height and the slope of the broken line through the knots, which goes on straight past its ends."""
    knots, heights = tensors((knots, heights), places)
    piece = torch.searchsorted(knots[1:-1], places.detach().contiguous())
    slope = (heights.diff() / knots.diff())[piece].nan_to_num(posinf=0.0)
    return heights[piece] + slope * (places - knots[piece]), slope
