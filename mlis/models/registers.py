"""What a process must remember of its path to give `peak`, `before` and their kin, as rows of its state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mlis.errors import InputError
from mlis.expressions.conditions import ALWAYS, all_of, first_of, margin_of
from mlis.expressions.graph import Node, apply, const, is_constant, var
from mlis.expressions.program import constant_value
from mlis.models.ode_quantities import window_of
from mlis.solvers.system import TIME

_TINY = 1e-300


@dataclass(frozen=True)
class Register:
    first: float
    following: Node
    """Its value once a new state has been seen, from that state and the registers as they were."""


@dataclass(frozen=True)
class Quantity:
    value: Node
    """From the registers: the quantity over the path so far."""
    now: Node
    """What the quantity follows, at the present state alone."""
    open: Node | None = None
    """For a `before`: neither set has been reached."""


class Registers:
    """The path is watched at its steps, from step 0. Registers are variables by their names."""

    def __init__(self, wanted: Mapping[str, Node], horizon: float, step: float) -> None:
        self.rows: dict[str, Register] = {}
        self._horizon, self._step, self._slack = horizon, step, const(1e-6 * step)
        self.quantities = {name: self._quantity(name, node) for name, node in wanted.items()}

    def _new(self) -> Node:
        return var(f"<register {len(self.rows)}>")

    def _keep(self, register: Node, first: float, following: Node, during: Node) -> None:
        self.rows[register.data] = Register(
            first, following if during is ALWAYS else apply("where", during, following, register)
        )

    def _quantity(self, name: str, node: Node) -> Quantity:
        if node.op == "before":
            return self._before(*node.args)
        value, *window = node.args
        during, kept, end = ALWAYS, self._new(), apply("add", const(self._horizon), self._slack)
        if window:
            begin, end = window_of(name, window, self._horizon)
            begin, end = apply("sub", begin, self._slack), apply("add", end, self._slack)
            during = all_of(apply("le", begin, var(TIME)), apply("le", var(TIME), end))
            last = apply("mul", apply("floor", apply("div", end, const(self._step))), const(self._step))
            if not is_constant(empty := apply("lt", last, begin)):
                # As for an ODE, a run whose window is empty has no value, and so has crashed.
                self._keep(self._new(), 0, const(math.nan), empty)
                kept = self._new()
            elif constant_value(empty):
                raise InputError(f"the window of {name} holds no step. The path is watched every {self._step:g}.")
        if node.op in ("peak", "trough"):
            first, extreme = (-math.inf, "max") if node.op == "peak" else (math.inf, "min")
            self._keep(kept, first, apply(extreme, kept, value), during)
        elif node.op == "final":
            # At the last step alone, since the quantity need not be defined before it.
            is_last = apply("lt", apply("sub", end, const(self._step)), var(TIME))
            self._keep(kept, 0, value, all_of(during, is_last))
        else:
            self._keep(kept, 0, apply("add", kept, value), during)
            count = self._new()
            self._keep(count, 0, apply("add", count, const(1)), during)
            return Quantity(apply("div", kept, count), value)
        return Quantity(kept, value)

    def _before(self, target: Node, other: Node) -> Quantity:
        """A step that lands in both sets has not reached the first one before the other."""
        winner, nearness = self._new(), margin_of(target)
        is_open = apply("eq", winner, const(0))
        self._keep(winner, 0, first_of((other, -1), (target, 1), otherwise=0), is_open)
        nearest = self._new()
        self._keep(nearest, -math.inf, apply("max", nearest, nearness), all_of(is_open, apply("not", other)))
        won = apply("eq", winner, const(1))
        value = apply("where", won, apply("max", nearest, const(0)), apply("min", nearest, const(-_TINY)))
        return Quantity(value, nearness, is_open)
