"""One attempted step of the torch solver, whichever method took it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

Rate = Callable[[Tensor, Tensor], Tensor]
"""The rate at (time since the step began, state). The batch may be repeated a whole number of times."""


@dataclass(frozen=True)
class Step:
    """States are (state, batch)."""

    state: Tensor
    slope: Tensor
    error: Tensor
    polynomial: Tensor
    """(power, state, batch): the path within the step, in the share of it that has passed."""
    stiffness: Callable[[Tensor], Tensor] | None = None
    """Step size times Lipschitz constant, given the tolerance of each state."""


class Stepper(Protocol):
    error_order: int

    def __call__(self, rate: Rate, state: Tensor, slope: Tensor, size: Tensor, floor: Tensor) -> Step:
        """Try a step of each sample's own `size`. States below `floor` count as zero."""
        ...


def held_within(time: Tensor, earliest: Tensor, latest: Tensor) -> Tensor:
    """The time kept clear of the switches on either side, with its gradient untouched."""
    held = time.detach().clamp(earliest, latest)
    return held + (time - time.detach()) if time.requires_grad else held


def interpolate(polynomial: Tensor, share: Tensor) -> Tensor:
    """The states at shares (point, batch) of the step, as (state, point, batch)."""
    state = polynomial[-1][:, None]
    for coefficient in reversed(polynomial[:-1].unbind()):
        state = state * share + coefficient[:, None]
    return state
