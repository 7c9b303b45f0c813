"""The times at which a system's rate or watches change abruptly, found before solving.

A switch is a comparison, `abs`, `sign`, `floor`, `min` or `max` that depends on time and on no state. Each
gives a marker whose integer part changes there. More markers cut what is inside a switch into monotone
pieces, so between two times with equal markers nothing has switched, and bisection finds the first change.

The centre of a smooth pulse or step, such as c in exp(-(t - c)^2 / w), is a stop too: from rest, a narrow
one could lie unseen between two stages.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mlis.errors import RunError
from mlis.expressions.graph import COMPARISONS, Node, apply, const, dependencies, ordered, variables
from mlis.expressions.program import Program
from mlis.solvers import control
from mlis.solvers.system import STATE, TIME

MAX_SWITCHES = 10_000
_PIECES = 16
"""Each pass of the search cuts the bracket into this many pieces, if the batch is small."""


@dataclass(frozen=True)
class _Marker:
    value: Node
    periodic: bool = False
    """It marks every integer that the value passes, not only 0."""


class Switches:
    def __init__(self, roots: Sequence[Node], horizon: float) -> None:
        needs = dependencies(roots)
        timed = {node for node, names in needs.items() if TIME in names}
        jumps = [node for node in needs if node in timed and STATE not in needs[node] and _is_switch(node)]
        self._markers = [m for node in ordered(jumps) if node in timed for m in _markers(node, timed)]
        centres = _centres([node for node in needs if node in timed and STATE not in needs[node]])
        self._markers += map(_Marker, centres)
        self._program = Program([marker.value for marker in self._markers])
        self._inputs = variables(*jumps, *centres) - {TIME}
        self._horizon = horizon
        self._fixed: Tensor | None = None
        flat = {node for node in jumps if node.op not in ("abs", "min", "max")}
        visible = ordered(roots, stop_at=flat.__contains__)
        self.depend_on_inputs = bool(self._inputs)
        self.time_acts_smoothly = any(node.op == "var" and node.data == TIME for node in visible) or any(
            node.op in ("add", "sub") and sum(arg in timed for arg in node.args) > 1 for node in ordered(jumps)
        )
        """Time matters in some way that the switches may not show, so a long step could miss a pulse."""

    def stops(self, parameters: Mapping[str, Tensor], device: torch.device) -> Tensor:
        """(stop, batch or 1): 0, each switch in order, then the horizon as often as fills the column."""
        if self._inputs:
            return self._search({name: parameters[name] for name in self._inputs}, device)
        if self._fixed is None:
            self._fixed = self._search({}, torch.device("cpu"))
        return self._fixed.to(device)

    def _search(self, parameters: dict[str, Tensor], device: torch.device) -> Tensor:
        size = max((value.shape[-1] for value in parameters.values()), default=1)
        edge = control.EDGE * self._horizon
        stops = [torch.zeros(size, dtype=torch.float64, device=device)]
        while bool((stops[-1] < self._horizon).any()):
            if len(stops) > MAX_SWITCHES:
                raise RunError(f"The ODE switches in time more than {MAX_SWITCHES:,} times. Shorten the horizon.")
            with torch.no_grad():
                before, after = self._next_change(stops[-1] + edge, parameters)
            stop = self._with_gradient(before, after, parameters)
            stops.append(torch.where(after < self._horizon - 2 * edge, stop, self._horizon))
        return torch.stack(stops)

    def _read(self, time: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Every marker's value and its cell, as (marker, batch)."""
        values = [
            v.expand(*v.shape[:-1], len(time)).reshape(-1, len(time)) for v in self._program({**parameters, TIME: time})
        ]
        cells = [v.floor() if m.periodic else v.sign() for m, v in zip(self._markers, values, strict=True)]
        return torch.cat(values), torch.cat(cells).detach().nan_to_num()

    def _next_change(self, begin: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        low, high = begin.clamp(max=self._horizon), torch.full_like(begin, self._horizon)
        if not self._markers:
            return low, high
        size = len(begin)
        pieces = _PIECES if size <= 512 else 2
        shares = torch.arange(1, pieces, dtype=begin.dtype, device=begin.device)[:, None] / pieces
        tiled = {name: value.tile(pieces - 1) for name, value in parameters.items()}
        first = self._read(low, parameters)[1].tile(pieces - 1)
        for _ in range(math.ceil(54 / math.log2(pieces))):
            inner = low + shares * (high - low)
            same = (self._read(inner.flatten(), tiled)[1] == first).all(0).reshape(-1, size)
            kept = same.cumprod(0).sum(0, keepdim=True)
            times = torch.cat([low[None], inner, high[None]])
            low, high = times.gather(0, kept)[0], times.gather(0, kept + 1)[0]
        return low, high

    def _with_gradient(self, before: Tensor, after: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The switching time, tied to the parameters by the implicit function theorem."""
        if not (torch.is_grad_enabled() and any(value.requires_grad for value in parameters.values())):
            return after
        time = after.clone().requires_grad_()
        values, cells = self._read(time, parameters)
        changed = (cells != self._read(before, parameters)[1]).to(torch.uint8).argmax(0, keepdim=True)
        marker = values.gather(0, changed)[0]
        (slope,) = torch.autograd.grad(marker.sum(), time, retain_graph=True, materialize_grads=True)
        stop, inverse_slope = after, torch.where(slope != 0, 1 / slope, 0)
        for _ in range(2):  # each of these Newton steps leaves the value alone and makes one more derivative right
            marker = self._read(stop, parameters)[0].gather(0, changed)[0]
            stop = stop - (marker - marker.detach()) * inverse_slope
        return stop


def _is_switch(node: Node) -> bool:
    return node.op in COMPARISONS or node.op in ("abs", "sign", "floor", "min", "max")


def _centres(forcing: Sequence[Node]) -> list[Node]:
    """Among nodes that depend on time and no state, in order: each shifted time that something then bends."""
    timed = set(forcing)
    shifts: dict[Node, list[Node]] = {}  # for each straight line in time, its last sum or difference
    centres: list[Node] = []
    for node in forcing:
        moving = [arg for arg in node.args if arg in timed]
        inner = [shift for arg in moving for shift in shifts.get(arg, [])]
        scales = len(moving) == 1 and (node.op in ("mul", "neg") or (node.op == "div" and moving[0] is node.args[0]))
        if all(arg in shifts for arg in moving) and (scales or node.op in ("var", "add", "sub")):
            shifts[node] = inner if scales or node.op == "var" else [node]
        elif node.op in ("pow", "mul", "exp", "tanh", "atan"):
            centres += inner
    return list(dict.fromkeys(centres))


def _markers(node: Node, timed: set[Node]) -> Iterator[_Marker]:
    if node.op in COMPARISONS or node.op in ("min", "max"):
        yield _Marker(apply("sub", *node.args))
    elif node.op == "floor":
        yield _Marker(node.args[0], periodic=True)
    elif node.op in ("sin", "cos", "tan"):
        yield _Marker(apply("mul", node.args[0], const(2 / math.pi)), periodic=True)
    elif node.op in ("abs", "sign", "pow"):
        yield _Marker(node.args[0])
    elif node.op in ("mul", "div") and all(arg in timed for arg in node.args):
        yield from map(_Marker, node.args)
    elif node.op == "div" and node.args[1] in timed:
        yield _Marker(node.args[1])
