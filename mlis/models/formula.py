"""A formula as a problem file gives it: an expression, a number, or a list of those."""

from collections.abc import Mapping

from mlis.errors import InputError, at
from mlis.expressions.graph import Node, apply, as_number, const
from mlis.expressions.parser import parse
from mlis.expressions.tokens import check_name
from mlis.settings import number, split_advice

MAX_DEFINITIONS = 2_000


def read_formula(content: object, scope: Mapping[str, Node]) -> Node:
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, str):
        return parse(content, scope)
    if isinstance(content, list | tuple) and content:
        return apply("concat", *(as_number(read_formula(item, scope)) for item in content))
    if isinstance(content, Mapping | list | tuple | bool) or content is None:
        raise InputError("expected an expression or a number.")
    return const(number(content))


def refuse_split(content: Mapping[str, object]) -> None:
    """Catch `{y: max(a, b)}`, which YAML reads as two keys, before its first half is parsed."""
    for key, value in content.items():
        if advice := split_advice(key, value):
            raise InputError(f"unknown key '{key}'. {advice}", (str(key),))


def read_definitions(content: Mapping[str, object], scope: Mapping[str, Node]) -> dict[str, Node]:
    """Named formulas, of which later ones may use earlier ones."""
    refuse_split(content)
    if len(content) > MAX_DEFINITIONS:
        raise InputError(f"there are {len(content):,} named expressions, and the limit is {MAX_DEFINITIONS:,}.")
    known = dict(scope)
    for name, formula in content.items():
        with at(str(name)):
            check_name(name, known)
            try:
                known[name] = read_formula(formula, known)
            except InputError as error:
                if later := next((key for key in content if f"unknown name '{key}'" in error.cause), None):
                    error.cause = f"unknown name '{later}': only what is defined above can be used. Change the order."
                raise
    return {name: known[name] for name in content}
