"""Conditions as numbers, and numbers as conditions."""

from collections.abc import Callable
from functools import reduce

from mlis.expressions.graph import COMPARISONS, Node, apply, const

ALWAYS = apply("le", const(0), const(0))
NEVER = apply("not", ALWAYS)


def comparison_margin(comparison: Node, negated: bool) -> Node:
    """A difference that grows towards the comparison, or towards its opposite."""
    gap = apply("sub", *(comparison.args if negated else comparison.args[::-1]))
    if comparison.op != "eq":
        return gap
    return apply("abs", gap) if negated else apply("neg", apply("abs", gap))


def margin_of(condition: Node, clause: Callable[[Node, bool], Node] = comparison_margin) -> Node:
    """A number that grows towards the condition, and is 0 on its boundary.

    `clause` gives the margin of each comparison, from left to right, and is told whether a `not` turns it round.
    """
    margins: dict[tuple[Node, bool], Node] = {}
    pending = [(condition, False)]
    while pending:  # a long chain of `and` would be too deep for recursion
        node, negated = key = pending.pop()
        parts = [(arg, negated != (node.op == "not")) for arg in node.args]
        if key in margins:
            continue
        if node.op in COMPARISONS:
            margins[key] = clause(node, negated)
        elif missing := [part for part in parts if part not in margins]:
            pending += [key, *reversed(missing)]
        elif node.op == "not":
            margins[key] = margins[parts[0]]
        else:
            margins[key] = apply("min" if (node.op == "and") != negated else "max", *(margins[p] for p in parts))
    return margins[condition, False]


def all_of(*conditions: Node) -> Node:
    return reduce(lambda left, right: apply("and", left, right), conditions) if conditions else ALWAYS


def first_of(*cases: tuple[Node, float], otherwise: float) -> Node:
    """The value of the first case whose condition holds."""
    return reduce(lambda rest, case: apply("where", case[0], const(case[1]), rest), reversed(cases), const(otherwise))
