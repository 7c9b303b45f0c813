"""Reading an ODE, given as named expressions or as a Python function, into one state vector."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mlis.errors import InputError, at
from mlis.expressions.graph import Node, Shape, apply, as_number, const, index, is_constant, replace, var, variables
from mlis.expressions.program import constant_value
from mlis.expressions.shapes import in_words, shape_of
from mlis.expressions.tokens import check_name
from mlis.models.formula import read_definitions, read_formula
from mlis.models.model import Context
from mlis.models.rate_function import RateFunction
from mlis.settings import Positive, Settings
from mlis.solvers.system import STATE, TIME


class OdeSettings(Settings):
    ode: Any
    horizon: Any
    start: Any = None
    terms: dict[Any, Any] = {}  # noqa: RUF012
    switches: list[Any] = []  # noqa: RUF012
    solver: Literal["auto", "torchdiffeq"] = "auto"
    rtol: Positive = 8e-7
    atol: Positive | None = None


class StateSettings(Settings):
    start: Any
    rate: Any


@dataclass(frozen=True)
class Equations:
    start: Node
    rate: Node | RateFunction
    size: int
    scope: dict[str, Node]
    """Time, the states and the terms, by the user's names."""


def fixed_number(content: object, context: Context) -> float:
    node = as_number(read_formula(content, context.scope))
    if not is_constant(node) or shape_of(node, {}) or not np.isfinite(value := float(constant_value(node))):
        raise InputError("expected one fixed number, which may be a constant but not an input.")
    return value


def read_equations(settings: OdeSettings, context: Context) -> Equations:
    named = isinstance(settings.ode, Mapping)
    if not (named or callable(settings.ode) or isinstance(settings.ode, str)):
        raise InputError("expected the states by name, each with a start and a rate, or 'file.py:name'.", ("ode",))
    if named == (settings.start is not None):
        advice = "each state has its own start here." if named else "the key 'start' is missing."
        raise InputError(advice, ("start",) if named else ())
    if named and not settings.ode:
        raise InputError("there are no states.", ("ode",))
    states: dict[str, StateSettings] = {}
    for name, content in (settings.ode if named else {"x": {"start": settings.start, "rate": 0}}).items():
        with at("ode", str(name)):
            check_name(name, frozenset([*context.scope, TIME]))
            states[name] = StateSettings.read(content)

    moving = {name: var(name) for name in (TIME, *states)}
    with at("terms"):
        terms = read_definitions(settings.terms, context.scope | moving)
    scope = context.scope | moving | terms
    starts, rates, shapes = {}, {}, {**context.inputs, TIME: ()}
    for name, state in states.items():
        with at(*(("ode", name) if named else ()), "start"):
            starts[name] = as_number(read_formula(state.start, scope))
            shapes[name] = _start_shape(starts[name], context) or (() if named else (1,))
        with at("ode", name, "rate"):
            rates[name] = as_number(read_formula(state.rate, scope))
    _widen_states(rates, shapes)
    for name, term in terms.items():
        with at("terms", name):
            shape_of(term, shapes)
    for name, rate in rates.items():
        with at("ode", name, "rate"):
            if shape_of(rate, shapes) not in ((), (1,), shapes[name]):
                raise InputError(f"it is {in_words(shape_of(rate, shapes))}, but {name} is {in_words(shapes[name])}.")

    places, size = {}, 0
    for name in states:
        first, size = size, size + int(np.prod(shapes[name]))
        places[moving[name]] = index(var(STATE), slice(first, size) if shapes[name] else first)

    def vector(parts: Mapping[str, Node]) -> Node:
        filled = [
            node if shape_of(node, shapes) == shapes[name] else apply("add", node, const(np.zeros(shapes[name])))
            for name, node in parts.items()
        ]
        return replace(apply("concat", *filled), places)

    with at("ode"):
        whole = vector(rates) if named else RateFunction(settings.ode, context, size)
    return Equations(vector(starts), whole, size, {k: replace(v, places) for k, v in (moving | terms).items()})


def _start_shape(start: Node, context: Context) -> Shape:
    if moving := variables(start) - set(context.inputs):
        raise InputError(f"a start may use inputs and constants, but '{min(moving)}' changes in time.")
    if len(shape := shape_of(start, context.inputs)) > 1:
        raise InputError(f"a state is a number or a vector, but this is {in_words(shape)}.")
    return shape


def _widen_states(rates: Mapping[str, Node], shapes: dict[str, Shape]) -> None:
    """A state that starts at one number, such as 0, is a vector if its rate is one."""
    for _ in rates:
        before = dict(shapes)
        for name, rate in rates.items():
            with contextlib.suppress(InputError):  # may fit once another state has widened
                if not shapes[name] and len(shape := shape_of(rate, shapes)) == 1:
                    shapes[name] = shape
        if shapes == before:
            return
