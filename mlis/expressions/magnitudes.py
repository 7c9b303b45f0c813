"""The sizes that an expression compares its unknowns with, from which a solver takes its absolute tolerance."""

from collections.abc import Container

from mlis.expressions.graph import OVER_TIME, Node, apply, ordered


def magnitudes(root: Node, known: Container[str]) -> list[Node]:
    """Each known term of a sum, with the known factors of the unknowns undone: `1e12*x - 3` gives 3 and 3e-12."""
    unknown: set[Node] = set()
    for node in ordered([root]):
        if node.op in OVER_TIME or (node.op == "var" and node.data not in known) or unknown.intersection(node.args):
            unknown.add(node)
    found: list[Node] = []
    seen: set[Node] = set()
    pending: list[tuple[Node, Node | None]] = [(root, None)]  # a part, and the size that it is compared with
    while pending:
        node, size = pending.pop()
        if node not in unknown or node in seen:
            continue
        seen.add(node)
        fixed = [arg for arg in node.args if arg not in unknown]
        if node.op in ("add", "sub", "neg", "abs", "min", "max"):
            found += fixed
            pending += [(arg, fixed[0] if fixed else size) for arg in node.args]
        elif node.op in OVER_TIME:
            pending.append((node.args[0], size))
        elif size is not None and node.op in ("log", "sqrt"):
            found.append(
                apply("exp", apply("neg", apply("abs", size))) if node.op == "log" else apply("mul", size, size)
            )
            pending.append((node.args[0], found[-1]))
        elif size is not None and fixed and (node.op == "mul" or (node.op == "div" and fixed[0] is node.args[1])):
            found.append(apply("div" if node.op == "mul" else "mul", size, fixed[0]))
            pending += [(arg, found[-1]) for arg in node.args]
    return found
