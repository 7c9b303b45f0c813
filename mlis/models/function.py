"""A model written as a Python function of the inputs."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError, at, choices
from mlis.expressions.graph import Node
from mlis.models.crashes import isolating
from mlis.models.model import Context, Outputs, Runner
from mlis.models.user_code import UserFunction
from mlis.settings import Flag, Settings


class FunctionSettings(Settings):
    python: Any
    arrays: Literal["torch", "numpy"] = "torch"
    batched: Flag = True


class FunctionModel:
    horizon = None
    shapes = None

    def __init__(self, content: Mapping[str, object], context: Context) -> None:
        self._settings = FunctionSettings.read(content)
        with at("python"):
            self._function = UserFunction(self._settings.python, context)
        self._taken = frozenset(context.scope)
        self.scope: dict[str, Node] = {}
        self.differentiable = self._settings.arrays == "torch"
        self.batched = self._settings.batched
        self.fingerprint = self._function.fingerprint

    def bind(self, wanted: Mapping[str, Node], resolution: Node) -> Runner:
        def run(values: Mapping[str, Tensor], points: int) -> Outputs:
            like = next(iter(values.values()))
            returned = self._function.call(**self._arguments(values, like))
            named = returned if isinstance(returned, Mapping) else {"y": returned}
            if clash := self._taken.intersection(named):
                advice = "Return a dict that gives it another name."
                raise InputError(
                    f"its output '{min(clash)}' has the name of an input or constant. {advice}", ("model",)
                )
            for name in wanted:
                if name not in named:
                    advice = choices(name, [*map(str, named), *sorted(self._taken)])
                    raise InputError(f"'{name}' is not an input, a constant or an output. {advice}", ("event",))
            with at("model", "python"):
                return Outputs({name: self._as_batch(name, named[name], like) for name in wanted})

        return isolating(run, None if self._settings.batched else 1)

    def _arguments(self, values: Mapping[str, Tensor], like: Tensor) -> dict[str, Any]:
        """Copies, so that a function that writes into its arguments spoils nothing."""
        tensors = {name: values[name] if self._settings.batched else values[name][0] for name in self._function.inputs}
        tensors |= {name: like.new_tensor(value) for name, value in self._function.constants.items()}
        if self.differentiable:
            return {name: tensor.clone() for name, tensor in tensors.items()}
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def _as_batch(self, name: str, value: Any, like: Tensor) -> Tensor:
        if np.ma.isMaskedArray(value):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        if not isinstance(value, Tensor):
            try:
                array = np.array(value)
            except (ValueError, RuntimeError):
                array = np.array(None)
            if value is None and not self._settings.batched:
                raise ValueError("the function returned None")
            if array.dtype.kind not in "biufc":
                raise InputError(f"the output '{name}' must hold numbers, but it is a {type(value).__name__}.")
            value = torch.from_numpy(array)
        if value.is_complex():
            value = torch.where(value.imag == 0, value.real, torch.nan)
        batch = value.to(like) if self._settings.batched else value.to(like)[None]
        if batch.dim() == 0 and len(like) == 1:
            batch = batch[None]
        if batch.shape[:1] != like.shape[:1]:
            raise InputError(
                f"the output '{name}' has shape {tuple(value.shape)} for a batch of {len(like)}, and the batch "
                "must come first. For a function of one sample, add batched: false."
            )
        return batch[:, 0] if batch.shape[1:] == (1,) else batch
