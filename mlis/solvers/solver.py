"""Choosing a solver for each batch, and passing stiff samples on to the implicit one."""

import logging
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mlis.expressions.scalars import CannotUnrollError
from mlis.solvers.explicit import DormandPrince
from mlis.solvers.implicit import Rodas
from mlis.solvers.reference import integrate
from mlis.solvers.steps import Stepper
from mlis.solvers.switches import Switches
from mlis.solvers.system import Outcome, Solution, System

if TYPE_CHECKING:
    from mlis.solvers.compiled.ode_kernel import OdeKernel

_log = logging.getLogger(__name__)

_ENTRIES = 2**18
"""The torch solver takes this many states (or Jacobian entries) at a time, which bounds its memory."""


class Solver:
    """`system` serves the torch solver. `graph`, if given, is the same system in a form that may compile."""

    def __init__(self, system: System, graph: System | None, switches: Switches) -> None:
        self._system = system
        self._graph = graph
        self._switches = switches

    @cached_property
    def _compiled(self) -> "OdeKernel | None":
        if self._graph is None:
            return None
        from mlis.solvers.compiled.ode_kernel import OdeKernel  # loads LLVM

        try:
            return OdeKernel(self._graph)
        except CannotUnrollError as reason:
            _log.warning("The ODE runs on torchdiffeq, not the compiled solver, because %s.", reason)
            return None

    def __call__(self, parameters: Mapping[str, Tensor], grid: Tensor) -> Solution:
        """Solve for parameters with the batch last, recording each watch at the times of `grid`."""
        size = next(iter(parameters.values())).shape[-1]
        stops = self._switches.stops(parameters, grid.device).expand(-1, size)
        differentiated = torch.is_grad_enabled() and any(value.requires_grad for value in parameters.values())
        if grid.device.type == "cpu" and not differentiated and self._compiled is not None:
            solution = self._compiled(parameters, stops, grid)
        else:
            solution = self._in_chunks(parameters, stops, grid, DormandPrince(grid.device), self._system.size)
        if solution.outcome.any() and len(stiff := (solution.outcome == Outcome.STIFF).nonzero()[:, 0]):
            some = {name: value[..., stiff] for name, value in parameters.items()}
            solution.overwrite(stiff, self._in_chunks(some, stops[:, stiff], grid, Rodas(), self._system.size**2))
        return solution

    def _in_chunks(
        self, parameters: Mapping[str, Tensor], stops: Tensor, grid: Tensor, stepper: Stepper, entries: int
    ) -> Solution:
        chunk = max(1, _ENTRIES // entries)
        parts = []
        for first in range(0, stops.shape[1], chunk):
            some = {name: value[..., first : first + chunk] for name, value in parameters.items()}
            parts.append(integrate(self._system, some, stops[:, first : first + chunk], grid, stepper))
        return Solution(*(torch.cat(pieces, -1) for pieces in zip(*(vars(p).values() for p in parts), strict=True)))
