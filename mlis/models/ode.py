"""A model that is an ordinary differential equation."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mlis.errors import InputError, at
from mlis.expressions.graph import Node, apply, const, digest, text_digest, var, variables
from mlis.expressions.program import Program, batch_last
from mlis.expressions.scalars import CannotUnrollError
from mlis.models.crashes import isolating
from mlis.models.model import Context, Model, Outputs, Runner
from mlis.models.ode_quantities import Quantities
from mlis.models.rate_function import RateFunction
from mlis.models.states import Equations, RateSettings, fixed_number, read_horizon, read_states, read_vector_state
from mlis.settings import Positive, Settings
from mlis.solvers.solver import Solver
from mlis.solvers.switches import Switches
from mlis.solvers.system import STATE, TIME, System

_log = logging.getLogger(__name__)

_FEWEST_STEPS = 8
_FEWEST_FORCED_STEPS = 128
"""For a rate that depends on time: from rest, error control alone would stride over a pulse."""
_NEGLIGIBLE = 1e-6
"""A state below this share of the problem's smallest magnitude is held to an absolute tolerance."""


class OdeSettings(Settings):
    ode: Any
    horizon: Any
    start: Any = None
    terms: dict[Any, Any] = {}  # noqa: RUF012
    switches: list[Any] = []  # noqa: RUF012
    solver: Literal["auto", "torchdiffeq"] = "auto"
    rtol: Positive = 8e-7
    atol: Positive | None = None


class OdeModel(Model):
    horizon: float

    def __init__(self, content: Mapping[str, object], context: Context) -> None:
        self._settings = settings = OdeSettings.read(content)
        self._context = context
        self.differentiable = True
        self.horizon = read_horizon(settings.horizon, context)
        if not 1e-13 <= settings.rtol <= 1e-2:
            raise InputError("it must lie between 1e-13 and 1e-2.", ("rtol",))
        with at("switches"):
            self._declared = [apply("lt", var(TIME), const(fixed_number(t, context))) for t in settings.switches]
        self._equations, self._rate = equations, rate = _read_equations(settings, context)
        self.scope = equations.scope
        self.shapes = {TIME: (), STATE: (equations.size,)}
        law = rate.fingerprint if isinstance(rate, RateFunction) else digest(rate)
        self.fingerprint = text_digest(digest(equations.start), law, repr(self.horizon))

    @property
    def identity(self) -> str:
        """Runs also depend on the rest of a function's file and on the solver's settings."""
        law = self._rate.identity if isinstance(self._rate, RateFunction) else digest(self._rate)
        parts = [digest(self._equations.start), law, repr(self.horizon), *map(digest, self._declared)]
        tolerances = self._settings.model_dump(include={"rtol", "atol"}, exclude_defaults=True)
        return text_digest(*parts, *map(repr, tolerances.items()))

    def bind(self, wanted: Mapping[str, Node], resolution: Node) -> Runner:
        if not wanted:
            raise InputError("it does not look at the ODE. Use peak, trough, final or average of a state.")
        quantities = Quantities(wanted, self._equations.size, self.horizon)
        solver: Solver | None = None

        def run(values: Mapping[str, Tensor], points: int) -> Outputs:
            nonlocal solver
            parameters = batch_last(values)
            solver = solver or self._solver(quantities, resolution, parameters)
            if not self.differentiable and torch.is_grad_enabled() and any(v.requires_grad for v in values.values()):
                cause = "the function leaves torch, so it has no gradients. Write it with torch's own operations."
                raise InputError(cause, ("model", "ode"))
            device = next(iter(values.values())).device
            grid = torch.linspace(0, self.horizon, points, dtype=torch.float64, device=device)
            return quantities.outputs(solver(parameters, grid), parameters)

        return isolating(run) if isinstance(self._rate, RateFunction) else run

    def _solver(self, quantities: Quantities, resolution: Node, parameters: Mapping[str, Tensor]) -> Solver:
        rate = self._rate
        graph, takes_batch = self._trace(rate, parameters) if isinstance(rate, RateFunction) else (rate, False)
        function = rate.opaque if isinstance(rate, RateFunction) else rate

        def extended(states: Node) -> Node:
            return apply("concat", states, *quantities.integrands) if quantities.integrands else states

        known = extended(graph or function)
        watched = [node for watch in quantities.watches for node in (watch.value, watch.during)]
        switches = Switches([known, *watched, *self._declared], self.horizon)
        if graph is None and switches.depend_on_inputs:
            raise InputError("times that depend on an input need a rate function that can be traced.", ("event",))
        extra = len(quantities.integrands)
        system = System(
            parameters=self._context.inputs,
            size=self._equations.size + extra,
            start=apply("concat", self._equations.start, const(np.zeros(extra))) if extra else self._equations.start,
            rate=known,
            watches=tuple(quantities.watches),
            horizon=self.horizon,
            rtol=self._settings.rtol,
            atol=self._atol(graph or function, resolution),
            max_step=self.horizon / (_FEWEST_FORCED_STEPS if switches.time_acts_smoothly else _FEWEST_STEPS),
        )
        for_torch = system
        if graph is None or (takes_batch and not switches.depend_on_inputs):
            shared_time = TIME in variables(graph or function)
            for_torch = dataclasses.replace(system, rate=extended(function), shared_time=shared_time)
        return Solver(for_torch, system if graph and self._settings.solver == "auto" else None, switches)

    def _trace(self, rate: RateFunction, parameters: Mapping[str, Tensor]) -> tuple[Node | None, bool]:
        few = {name: value.detach()[..., :3] for name, value in parameters.items()}
        count = next(iter(few.values())).shape[-1]
        start = Program([self._equations.start])(few)[0].expand(self._equations.size, count)
        try:
            return rate.traced({**few, STATE: start}, self.horizon)
        except CannotUnrollError as reason:
            if isinstance(reason.__cause__, InputError):
                raise reason.__cause__ from None
            self.differentiable = rate.has_gradients({**few, STATE: start}, self.horizon)
            _log.warning(
                "The rate function runs on torchdiffeq, which is far slower than the compiled solver, because "
                "%s. If it jumps at fixed times, list them under model.switches.",
                str(reason).rstrip("."),
            )
            return None, True

    def _atol(self, rate: Node, resolution: Node) -> Node:
        """Unless given, it follows each sample's smallest magnitude, so the units do not matter."""
        if self._settings.atol is not None:
            return const(self._settings.atol)
        used = sorted(variables(rate) - {TIME, STATE})
        sizes = apply("abs", apply("concat", self._equations.start, *map(var, used), const(1), resolution))
        smallest = apply("smallest", apply("where", apply("lt", const(0), sizes), sizes, const(1)))
        return apply("mul", const(_NEGLIGIBLE * self._settings.rtol), smallest)


def _read_equations(settings: OdeSettings, context: Context) -> tuple[Equations, Node | RateFunction]:
    if callable(settings.ode) or isinstance(settings.ode, str):
        equations = read_vector_state(settings.start, settings.terms, context)
        with at("ode"):
            return equations, RateFunction(settings.ode, context, equations.size)
    if not isinstance(settings.ode, Mapping):
        raise InputError("expected the states by name, each with a start and a rate, or 'file.py:name'.", ("ode",))
    if settings.start is not None:
        raise InputError("each state has its own start here.", ("start",))
    equations = read_states("ode", settings.ode, RateSettings, settings.terms, context)
    return equations, equations.laws["rate"]
