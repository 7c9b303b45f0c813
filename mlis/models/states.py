"""Reading the states of a model with time into one vector."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlis.errors import InputError, at
from mlis.expressions.graph import Node, Shape, apply, as_number, const, index, is_constant, replace, var, variables
from mlis.expressions.program import constant_value
from mlis.expressions.shapes import in_words, shape_of
from mlis.expressions.tokens import check_name
from mlis.models.formula import read_definitions, read_formula
from mlis.models.model import Context
from mlis.settings import Settings
from mlis.solvers.system import STATE, TIME


class StateSettings(Settings):
    start: Any


class RateSettings(StateSettings):
    rate: Any


@dataclass(frozen=True)
class Equations:
    start: Node
    laws: dict[str, Node]
    """What the states give beside their starts, such as `rate`, each as a vector over all of them."""
    size: int
    scope: dict[str, Node]
    """Time, the states and the terms, by the user's names."""


def fixed_number(content: object, context: Context) -> float:
    node = as_number(read_formula(content, context.scope))
    if not is_constant(node) or shape_of(node, {}) or not np.isfinite(value := float(constant_value(node))):
        raise InputError("expected one fixed number, which may be a constant but not an input.")
    return value


def read_horizon(content: object, context: Context) -> float:
    with at("horizon"):
        if (horizon := fixed_number(content, context)) <= 0:
            raise InputError(f"it must be above 0, but it is {horizon:g}.")
    return horizon


def read_states(
    key: str, content: object, kind: type[StateSettings], terms: Mapping[str, object], context: Context
) -> Equations:
    """States by name, each with the keys of `kind`, as they stand under the model's `key`."""
    if not isinstance(content, Mapping) or not content:
        keys = " and ".join(kind.model_fields)
        raise InputError("there are no states." if content == {} else f"expected states by name, with {keys}.", (key,))
    states = {}
    for name, entry in content.items():
        with at(key, str(name)):
            check_name(name, frozenset([*context.scope, TIME]))
            states[name] = kind.read(entry)
    return _equations(key, states, terms, context)


def read_vector_state(start: object, terms: Mapping[str, object], context: Context) -> Equations:
    """The one state, called x, of a model that is a Python function."""
    if start is None:
        raise InputError("the key 'start' is missing.")
    if "x" in context.scope:
        raise InputError("the function's state is called x, and so is an input or a constant. Rename that.")
    return _equations(None, {"x": StateSettings(start=start)}, terms, context)


def _equations(
    key: str | None, states: Mapping[str, StateSettings], written_terms: Mapping[str, object], context: Context
) -> Equations:
    moving = {name: var(name) for name in (TIME, *states)}
    with at("terms"):
        terms = read_definitions(written_terms, context.scope | moving)
    scope = context.scope | moving | terms
    starts, shapes = {}, {**context.inputs, TIME: ()}
    laws: dict[tuple[str, str], Node] = {}
    for name, state in states.items():
        for law, formula in state:
            with at(*((key, name) if key else ()), law):
                node = as_number(read_formula(formula, scope))
                if law == "start":
                    starts[name], shapes[name] = node, _start_shape(node, context) or (() if key else (1,))
                else:
                    laws[name, law] = node
    _widen_states(laws, shapes)
    for name, term in terms.items():
        with at("terms", name):
            shape_of(term, shapes)
    for (name, law), node in laws.items():
        with at(str(key), name, law):
            if shape_of(node, shapes) not in ((), (1,), shapes[name]):
                raise InputError(f"it is {in_words(shape_of(node, shapes))}, but {name} is {in_words(shapes[name])}.")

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

    vectors = {law: vector({name: laws[name, law] for name in states}) for law in {law for _, law in laws}}
    return Equations(vector(starts), vectors, size, {k: replace(v, places) for k, v in (moving | terms).items()})


def _start_shape(start: Node, context: Context) -> Shape:
    if moving := variables(start) - set(context.inputs):
        raise InputError(f"a start may use inputs and constants, but '{min(moving)}' changes in time.")
    if len(shape := shape_of(start, context.inputs)) > 1:
        raise InputError(f"a state is a number or a vector, but this is {in_words(shape)}.")
    return shape


def _widen_states(rates: Mapping[tuple[str, str], Node], shapes: dict[str, Shape]) -> None:
    """A state that starts at one number, such as 0, is a vector if its rate is one."""
    for _ in rates:
        before = dict(shapes)
        for (name, _), rate in rates.items():
            with contextlib.suppress(InputError):  # may fit once another state has widened
                if not shapes[name] and len(shape := shape_of(rate, shapes)) == 1:
                    shapes[name] = shape
        if shapes == before:
            return
