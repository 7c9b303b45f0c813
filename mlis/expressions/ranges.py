"""Interval arithmetic: the range of an expression when its variables are known only within bounds."""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from mlis.expressions.graph import Node, ordered
from mlis.expressions.program import operation

_MONOTONE = frozenset({"add", "sub", "neg", "mul", "div", "min", "max", "exp", "log", "sqrt", "tanh", "atan"})
_RISING = frozenset({"concat", "index", "roll", "sum", "mean", "smallest", "largest", "floor", "sign"})


def value_range(root: Node, lower: Mapping[str, Tensor], upper: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The least and greatest value of the expression, or NaN where that cannot be told."""
    device = next(iter(lower.values())).device
    ranges: dict[Node, tuple[Tensor, Tensor]] = {}
    for node in ordered([root]):
        if node.op == "var":
            ranges[node] = lower[node.data], upper[node.data]
        elif node.op == "const":
            ranges[node] = (torch.tensor(node.data, device=device).unsqueeze(-1),) * 2
        else:
            ranges[node] = _range_of(node, [ranges[arg] for arg in node.args])
    return ranges[root]


def _absolute(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    return torch.maximum(low, -high).clamp(min=0), torch.maximum(-low, high)


def _range_of(node: Node, args: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    function = operation(node)
    if node.op == "abs":
        return _absolute(*args[0])
    if node.op == "pow" and node.args[1].op == "const" and (node.args[1].data > 0).all():
        power = args[1][0]
        ends = (torch.where(power % 2 == 0, *pair) for pair in zip(_absolute(*args[0]), args[0], strict=True))
        return next(ends) ** power, next(ends) ** power
    if node.op in _RISING:
        return function(*(low for low, _ in args)), function(*(high for _, high in args))
    if node.op in _MONOTONE:
        corners = torch.stack(torch.broadcast_tensors(*(function(*ends) for ends in itertools.product(*args))))
        if node.op == "div":
            corners = corners.masked_fill((args[1][0] < 0) & (args[1][1] > 0), torch.nan)
        return corners.amin(0), corners.amax(0)
    # Any other operation is known only where its arguments are. A condition stands for itself or its opposite.
    value = function(*(low for low, _ in args))
    unknown = torch.zeros((), dtype=torch.bool, device=value.device)
    for low, high in args:
        unknown = unknown | (low != high).reshape(-1, low.shape[-1]).any(0)
    if node.is_condition:
        return value & ~unknown, value | unknown
    return (torch.where(unknown, torch.nan, value),) * 2
