"""A chain's step written in Python."""

import contextlib
import math

import torch
from torch import Tensor

from mlis.errors import InputError, describe
from mlis.models.model import Context
from mlis.models.rate_function import RateFunction


class StepFunction(RateFunction):
    """`step(i, x, z, ...)` with one step number, states (batch, size) and standard normals (batch, draws).

    A lone state may also be taken as (batch,), as in `x + z[:, 0]`.
    """

    def __init__(self, reference: object, context: Context, size: int, draws: int) -> None:
        super().__init__(reference, context, size, draws)
        self._flat = False
        self.fault: str | None = None
        """What the function last raised."""

    def learn_shape(self, state: Tensor, *rest: Tensor) -> None:
        """Try the function on a few samples (batch last) to see which form of a lone state it expects."""
        arguments = [array.movedim(-1, 0).clone() for array in (state, *rest)]
        for self._flat in (False, True) if len(state) == 1 else ():
            with contextlib.suppress(Exception):
                self._batch_first(0, *arguments)
                return
        self._flat = False

    def _time_at(self, time: float) -> float:
        return math.floor(time)

    def _batch_first(self, time: Tensor | int, state: Tensor, *inputs: Tensor) -> Tensor:
        normals, keywords = inputs[0], self._keywords(inputs[1:], state.device)
        following = self._function.call(time, state[:, 0] if self._flat else state, normals, **keywords)
        shape = tuple(getattr(following, "shape", ()))
        if not self._flat and state.shape[1] == 1 < len(state) and shape == (len(state),) * 2:
            self._flat = True  # the trial samples raised, and so could not show it
            return self._batch_first(time, state, *inputs)
        if shape != state.shape and (*shape, 1) != state.shape:
            cause = f"the function must return a tensor of the state's shape {tuple(state.shape)}, but gave {shape}."
            raise InputError(cause, ("model", "chain"))
        return (following if isinstance(following, Tensor) else torch.from_numpy(following)).reshape(state.shape)

    def _batch_last(self, time: Tensor, *arrays: Tensor) -> Tensor:
        """Paths that run in pieces stand at different steps, so each step's paths get a call of their own."""
        following = torch.zeros_like(arrays[0])
        for step in time.unique().tolist():
            rows = (time == step).nonzero()[:, 0]
            following = following.index_copy(1, rows, self._isolated(int(step), [a[..., rows] for a in arrays]))
        return following

    def _isolated(self, step: int, arrays: list[Tensor]) -> Tensor:
        """A batch that raises is halved until the culprits stand alone. They give NaN."""
        try:
            return self._batch_first(step, *(array.movedim(-1, 0).clone() for array in arrays)).to(arrays[0]).T
        except InputError:
            raise
        except Exception as error:
            if (size := arrays[0].shape[-1]) == 1:
                self.fault = describe(error)
                return torch.full_like(arrays[0], torch.nan)
        halves = slice(size // 2), slice(size // 2, None)
        return torch.cat([self._isolated(step, [array[..., half] for array in arrays]) for half in halves], 1)
