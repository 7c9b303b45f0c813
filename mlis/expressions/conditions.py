"""Conditions as numbers, and numbers as conditions."""

from functools import reduce

from mlis.expressions.graph import Node, apply, const

ALWAYS = apply("le", const(0), const(0))
NEVER = apply("not", ALWAYS)


def margin_of(condition: Node) -> Node:
    """A number that grows towards the condition, and is 0 on its boundary."""
    if condition.op in ("and", "or"):
        return apply("min" if condition.op == "and" else "max", *map(margin_of, condition.args))
    if condition.op == "not":
        return apply("neg", margin_of(condition.args[0]))
    gap = apply("sub", *condition.args[::-1])
    return apply("neg", apply("abs", gap)) if condition.op == "eq" else gap


def all_of(*conditions: Node) -> Node:
    return reduce(lambda left, right: apply("and", left, right), conditions) if conditions else ALWAYS


def first_of(*cases: tuple[Node, float], otherwise: float) -> Node:
    """The value of the first case whose condition holds."""
    return reduce(lambda rest, case: apply("where", case[0], const(case[1]), rest), reversed(cases), const(otherwise))
