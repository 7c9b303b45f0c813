"""Unrolling a graph of vectors into one of single numbers, for the compiled solver."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from mlis.expressions.graph import ELEMENTWISE, REDUCTIONS, Node, Shape, const, index, ordered, var
from mlis.expressions.program import operation

MAX_NODES = 40_000
"""Beyond this size compiling takes longer than it saves, and torch's matrix products are as fast."""


class CannotUnrollError(Exception):
    """The computation has no small graph of single numbers. The message says why."""


class Scalars:
    """Builds scalar nodes, each distinct one once, with arithmetic on constants already done."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._variables: dict[str, np.ndarray] = {}
        self._requests = 0

    def constant(self, value: float) -> Node:
        key = float(value).hex()
        if key not in self._nodes:
            self._nodes[key] = const(value)
        return self._nodes[key]

    def constants(self, values: Any) -> np.ndarray:
        return self._each(self.constant, values)

    def variable(self, name: str, shape: Shape) -> np.ndarray:
        """The entries of a variable. Each is the variable itself, or an `index` of it."""
        if name not in self._variables:
            whole, entries = var(name), np.empty(shape, dtype=object)
            for where in np.ndindex(shape):
                entries[where] = index(whole, *where) if where else whole
            self._variables[name] = entries
        return self._variables[name]

    def apply(self, op: str, *args: Node) -> Node:
        self._count(1)
        if (simpler := self._simplified(op, args)) is not None:
            return simpler
        return self._nodes.setdefault((op, args), Node(op, args))

    def elementwise(self, op: str, *arrays: Any) -> np.ndarray:
        return self._each(lambda *args: self.apply(op, *args), *arrays)

    def fold(self, op: str, array: np.ndarray) -> np.ndarray:
        """Reduce the last axis pairwise, which keeps the chain of dependent operations short."""
        while (size := array.shape[-1]) > 1:
            pairs = self.elementwise(op, array[..., 0 : size - 1 : 2], array[..., 1::2])
            array = np.concatenate([pairs, array[..., size - size % 2 :]], axis=-1)
        return array[..., 0]

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if right.ndim == 1:
            return self.fold("add", self.elementwise("mul", left, right))
        return self.fold("add", self.elementwise("mul", left[..., None, :], right.T))

    def _each(self, function: Any, *arrays: Any) -> np.ndarray:
        self._count(0, ahead=np.broadcast(*arrays).size)
        with np.errstate(all="ignore"):
            return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)

    def _count(self, requests: int, ahead: int = 0) -> None:
        # Sparse matrices ask for many products that come to nothing, so requests get more room than nodes.
        self._requests += requests
        if len(self._nodes) > MAX_NODES or self._requests + ahead > 10 * MAX_NODES:
            raise CannotUnrollError(f"it has more than {MAX_NODES:,} operations")

    def _simplified(self, op: str, args: Sequence[Node]) -> Node | None:
        values = [float(arg.data) if arg.op == "const" else None for arg in args]
        if op == "mul" and 0 in values:
            return self.constant(0)
        if op in ("add", "mul") and (neutral := float(op == "mul")) in values:
            return args[1 - values.index(neutral)]
        if op in ("sub", "div", "pow") and values[1] == float(op != "sub"):
            return args[0]
        node = Node(op)
        if None not in values and not node.is_condition:
            numbers = [torch.tensor(value, dtype=torch.float64) for value in values]
            return self.constant(float(operation(node)(*numbers)))
        return None


def unroll(roots: Sequence[Node], shapes: Mapping[str, Shape]) -> list[list[Node]]:
    """For each root, the scalar nodes of its entries."""
    scalars = Scalars()
    arrays: dict[Node, np.ndarray] = {}
    for node in ordered(roots):
        if node.op == "var":
            arrays[node] = scalars.variable(node.data, shapes[node.data])
        else:
            arrays[node] = np.asarray(_unrolled(scalars, node, [arrays[a] for a in node.args]), dtype=object)
    return [list(arrays[root].flat) for root in roots]


def _unrolled(scalars: Scalars, node: Node, args: list[np.ndarray]) -> Any:
    if node.op == "const":
        return scalars.constants(node.data)
    if node.op in ELEMENTWISE:
        return scalars.elementwise(node.op, *args)
    if node.op in REDUCTIONS:
        total = scalars.fold(REDUCTIONS[node.op], args[0])
        return scalars.elementwise("div", total, scalars.constant(len(args[0]))) if node.op == "mean" else total
    if node.op == "index":
        return args[0][node.data]
    if node.op == "roll":
        return np.roll(args[0], node.data)
    if node.op == "concat":
        return np.concatenate([arg.reshape(-1) for arg in args])
    if node.op == "matmul":
        return scalars.matmul(*args)
    raise CannotUnrollError("it calls a function that could not be traced")
