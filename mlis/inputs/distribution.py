"""What every input law can do."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError
from mlis.settings import Count, Settings

MAX_DIMENSION = 100_000


class Distribution(Settings):
    """The law of one input: a number, or a vector. Tensors have the batch first."""

    family: ClassVar[str]
    size: Count | None = None

    def model_post_init(self, _: Any) -> None:
        if self.size is not None and self.size > MAX_DIMENSION:
            raise InputError(f"the limit is {MAX_DIMENSION:,} entries.", ("size",))
        lengths = {name: len(value) for name, value in self if isinstance(value, tuple)}
        for name in lengths:
            if isinstance(getattr(self, name)[0], tuple):
                raise InputError("expected a number or a list of numbers, but found a matrix.", (name,))
        lengths |= {"size": self.size} if self.size else {}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the lengths differ: {', '.join(f'{k} gives {n}' for k, n in lengths.items())}.")
        self.parameters()

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = [self.size, *(len(value) for _, value in self if isinstance(value, tuple))]
        return next(((size,) for size in sizes if size), ())

    @property
    def varies(self) -> np.ndarray:
        """Which entries are random. The others are constants, and take no place in standard space."""
        return np.ones(self.shape, dtype=bool)

    @abstractmethod
    def parameters(self) -> tuple[np.ndarray, ...]:
        """The law's parameters in one form, however they were given. Raises if they make no law."""

    @abstractmethod
    def from_standard(self, u: Tensor) -> Tensor:
        """The values with the same quantiles as the standard normals `u`."""

    @abstractmethod
    def to_standard(self, x: Tensor) -> Tensor:
        """The inverse of `from_standard`: infinite beyond the ends of the law."""

    @abstractmethod
    def log_pdf(self, x: Tensor) -> Tensor:
        """The log-density of each entry."""

    def to_dict(self) -> dict[str, Any]:
        """The law as a problem file gives it."""
        return {"dist": self.family, **self.model_dump(exclude_none=True)}

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in self if value is not None]

    def _tensors(self, like: Tensor) -> list[Tensor]:
        return [torch.as_tensor(value, dtype=like.dtype, device=like.device) for value in self.parameters()]

    def _given(self, *forms: tuple[str, ...]) -> tuple[str, ...]:
        """Which of these sets of parameters the user gave."""
        given = [name for name in dict.fromkeys(sum(forms, ())) if getattr(self, name) is not None]
        for form in forms:
            if set(form) == set(given):
                return form
        options = "; or ".join(" and ".join(form) for form in forms)
        raise InputError(f"a {self.family} input takes {options}. It has {', '.join(given) or 'none of these'}.")

    def _array(self, name: str) -> np.ndarray:
        return np.asarray(getattr(self, name), dtype=np.float64)

    def _spread(self, name: str) -> np.ndarray:
        """The standard deviation, from the parameter `name`."""
        value = self._array(name)
        if (value < 0).any():
            raise InputError(f"a spread cannot be negative, but it is {value.min():g}.", (name,))
        if name == "cv" and (self._array("mean") == 0).any():
            raise InputError("cv is the deviation over the mean, so it cannot go with a mean of 0.", (name,))
        return np.sqrt(value) if name == "var" else value * np.abs(self._array("mean")) if name == "cv" else value
