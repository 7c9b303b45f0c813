"""The expression graph. A node describes one sample; evaluation adds the batch."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Shape = tuple[int, ...]

FUNCTIONS = frozenset(
    {"sin", "cos", "tan", "asin", "acos", "atan", "tanh", "exp", "log", "sqrt", "abs", "floor", "sign"}
)
COMPARISONS = frozenset({"lt", "le", "eq"})
CONDITIONS = COMPARISONS | {"and", "or", "not"}
ELEMENTWISE = (
    FUNCTIONS
    | CONDITIONS
    | {"add", "sub", "mul", "div", "pow", "neg", "atan2", "min", "max", "where", "expm1", "log1p", "erf"}
)
REDUCTIONS = {"sum": "add", "mean": "add", "prod": "mul", "smallest": "min", "largest": "max"}
"""Each reduction over a vector, with the operation that it folds."""
OVER_TIME = frozenset({"peak", "trough", "final", "average", "before"})


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Node:
    """One operation on earlier nodes.

    Beside the sets above, `op` may be:

    - `const` and `var`, with the array or the name in `data`;
    - `index` (`data`: a tuple of integers and slices) and `roll` (`data`: the shift);
    - `matmul`, and `concat`, which joins numbers and vectors into one vector;
    - `call`, an opaque torch function with its output's shape in `data`.

    Nodes of `OVER_TIME` keep their text in `data`, which names them as outputs.
    """

    op: str
    args: tuple["Node", ...] = ()
    data: Any = None

    @property
    def is_condition(self) -> bool:
        return self.op in CONDITIONS


def apply(op: str, *args: Node) -> Node:
    return Node(op, args)


def const(value: Any) -> Node:
    return Node("const", data=np.asarray(value, dtype=np.float64))


def var(name: str) -> Node:
    return Node("var", data=name)


def index(vector: Node, *where: int | slice) -> Node:
    return Node("index", (vector,), where)


def as_number(node: Node) -> Node:
    """A condition counts as 1 or 0 in arithmetic."""
    return apply("where", node, const(1), const(0)) if node.is_condition else node


def ordered(roots: Iterable[Node], stop_at: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node under the roots, each once and after its arguments. Long sums need no recursion."""
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if stop_at is None or not stop_at(node):
                pending.extend((arg, False) for arg in reversed(node.args))
    return order


def dependencies(roots: Iterable[Node]) -> dict[Node, frozenset[str]]:
    """For every node, in order, the variables that it depends on."""
    found: dict[Node, frozenset[str]] = {}
    for node in ordered(roots):
        own = frozenset([node.data] if node.op == "var" else [])
        found[node] = own.union(*(found[arg] for arg in node.args))
    return found


def variables(*roots: Node) -> set[str]:
    return {node.data for node in ordered(roots) if node.op == "var"}


def is_constant(root: Node) -> bool:
    return not any(node.op == "var" or node.op in OVER_TIME for node in ordered([root]))


def replace(root: Node, substitutes: Mapping[Node, Node]) -> Node:
    """A copy of the graph with some nodes exchanged."""
    copies = dict(substitutes)
    for node in ordered([root], stop_at=substitutes.__contains__):
        if node not in copies:
            copies[node] = Node(node.op, tuple(copies[arg] for arg in node.args), node.data)
    return copies[root]


def renamed(root: Node, meanings: Mapping[str, Node]) -> Node:
    """A copy of the graph with some variables exchanged, all at once."""
    return replace(root, {n: meanings[n.data] for n in ordered([root]) if n.op == "var" and n.data in meanings})


def digest(*roots: Node) -> str:
    """A hash of what the graph computes, whatever its spelling.

    Checkpoints store it, so a change to the graph's operations needs a migration.
    """
    hashes: dict[Node, str] = {}
    for node in ordered(roots):
        if node.op == "const":
            detail = f"{node.data.shape}{node.data.astype('<f8').tobytes().hex()}"
        else:
            detail = "" if node.op in OVER_TIME or node.op == "call" else repr(node.data)
        hashes[node] = text_digest(node.op, detail, *(hashes[arg] for arg in node.args))
    return text_digest(*(hashes[root] for root in roots))


def text_digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]
