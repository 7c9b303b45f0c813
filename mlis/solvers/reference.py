"""The torch solver: any device, any rate function, with gradients, and a step size for each sample."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from mlis.expressions.program import Program
from mlis.solvers import control
from mlis.solvers.steps import Step, Stepper, held_within
from mlis.solvers.system import STATE, TIME, Outcome, Solution, System
from mlis.solvers.tracker import Piece, Tracker

_STIFF_STEPS = 1_000
"""With more explicit steps than this still to come, the implicit method is quicker."""
_STALL_STEPS = 3_000
_STALL_SHARE = 1e-3
"""A path that adds less than this share to its time in `_STALL_STEPS` steps is chattering on a jump."""


def integrate(
    system: System, parameters: Mapping[str, Tensor], stops: Tensor, grid: Tensor, stepper: Stepper
) -> Solution:
    """Solve for a batch of parameters (batch last), stopping at each of `stops` (stop, batch)."""
    solve = _Solve(system, parameters, stops.shape[1], grid, stepper)
    for begin, end in zip(stops[:-1], stops[1:], strict=True):  # noqa: RUF007
        solve.cross(begin, end)
    tracker = solve.tracker
    return Solution(solve.outcome, solve.reached, torch.stack(tracker.values), tracker.times, tracker.paths)


class _Solve:
    """The state of a batch on its way. Each step works on the rows that still have somewhere to go."""

    def __init__(
        self, system: System, parameters: Mapping[str, Tensor], size: int, grid: Tensor, stepper: Stepper
    ) -> None:
        self._system = system
        self._parameters = parameters
        self._stepper = stepper
        self._program = Program([system.rate])
        start, atol = Program([system.start, system.atol])(parameters)
        self._state, self._atol = start.expand(system.size, size), atol.detach().expand(size)
        self._proposal = grid.new_full((size,), min(system.max_step, control.FIRST_STEP * system.horizon))
        self._suspicions = torch.zeros(size, dtype=torch.int64, device=grid.device)
        self._milestone = grid.new_zeros(size)
        self._steps = 0
        self.outcome = torch.full((size,), Outcome.FINISHED, dtype=torch.int8, device=grid.device)
        self.reached = grid.new_zeros(size)
        self.tracker = Tracker(system, size, grid)

    def cross(self, begin: Tensor, end: Tensor) -> None:
        """Advance every sample through one stretch between switches."""
        edge = control.EDGE * self._system.horizon
        self._begin, self._length = begin, end - begin
        self._earliest, self._latest = begin.detach() + edge, end.detach() - edge
        # Progress is a share of the stretch, so that gradients see its ends move.
        self._done = torch.zeros_like(self.reached)
        self.tracker.enter((begin + end).detach() / 2, self._parameters)
        everyone = torch.arange(len(begin), device=begin.device)
        self._slope = self._rate(everyone, self._parameters, begin, 0 * begin, self._state)
        while len(rows := ((self.outcome == Outcome.FINISHED) & (self._done < 1) & (end > begin)).nonzero()):
            self._attempt(rows[:, 0])

    def _rate(
        self, rows: Tensor, parameters: Mapping[str, Tensor], begin: Tensor, since: Tensor, state: Tensor
    ) -> Tensor:
        values = {**parameters, TIME: held_within(begin + since, self._earliest[rows], self._latest[rows])}
        if (copies := state.shape[-1] // len(rows)) > 1:
            values = {name: value.tile(copies) for name, value in values.items()}
        return self._program({**values, STATE: state})[0].expand_as(state)

    def _attempt(self, rows: Tensor) -> None:
        system = self._system
        parameters = {name: value[..., rows] for name, value in self._parameters.items()}
        state, slope, done = self._state[:, rows], self._slope[:, rows], self._done[rows]
        length, proposal = self._length[rows], self._proposal[rows]
        if system.shared_time:
            proposal = proposal.min().expand_as(proposal)
        share = torch.minimum(proposal / length.detach(), 1 - done)
        begin, size = self._begin[rows] + done * length, share * length
        rate = partial(self._rate, rows, parameters, begin)
        floor = self._atol[rows] / system.rtol
        step = self._stepper(rate, state, slope, size, floor)

        with torch.no_grad():
            tolerance = system.rtol * (torch.maximum(state.abs(), step.state.abs()) + floor)
            error = (step.error / tolerance).abs().amax(0)
            error = torch.where(step.state.isfinite().all(0) & ~error.isnan(), error, torch.inf)
            accepted = (error <= 1).all().expand(len(rows)) if system.shared_time else error <= 1
            arrived = accepted & (share >= 1 - done)
            growth = control.SAFETY * error ** (-1 / self._stepper.error_order)
            wanted = size * growth.clamp(control.MOST_SHRINK, control.MOST_GROWTH)
            # A step cut short by a stop, or by another sample, says nothing against a longer one.
            wanted = torch.where(error <= 1, torch.maximum(wanted, self._proposal[rows] * (growth >= 1)), wanted)
            self._proposal = self._proposal.index_copy(0, rows, wanted.clamp(max=system.max_step))
            self._done = self._done.index_copy(0, rows, torch.where(arrived, 1, done + accepted * share))
            self.reached[rows] = self._begin[rows] + self._done[rows] * length
            self._judge(rows, step, tolerance, size)

        if step.state.requires_grad and error.isinf().any():
            step = self._stepper(rate, state, slope, size * error.isfinite(), floor)  # keeps NaN out of gradients
        self._state = self._state.index_copy(1, rows, torch.where(accepted, step.state, state))
        self._slope = self._slope.index_copy(1, rows, torch.where(accepted, step.slope, slope))
        piece = Piece(rows, parameters, step.polynomial, begin, size, self._earliest[rows], self._latest[rows])
        self.tracker.observe(piece if accepted.all() else piece[accepted])

    def _judge(self, rows: Tensor, step: Step, tolerance: Tensor, size: Tensor) -> None:
        """End the solve of samples that cannot go on, or should go on with an implicit method."""
        self._steps += 1
        horizon, reached, proposal = self._system.horizon, self.reached[rows], self._proposal[rows]
        smallest = control.RESOLUTION * (reached - self._begin[rows]) + control.SMALLEST_STEP * horizon
        halted = (proposal < smallest) | (self._steps >= control.MAX_STEPS)
        if self._steps % _STALL_STEPS == 0:
            halted |= reached - self._milestone[rows] < _STALL_SHARE * reached
            self._milestone[rows] = reached
        if step.stiffness is not None and self._steps % control.STIFFNESS_EVERY == 0:
            suspect = (step.stiffness(tolerance) > control.STIFFNESS_LIMIT) & (horizon - reached > _STIFF_STEPS * size)
            self._suspicions[rows] = (self._suspicions[rows] + 1) * suspect
            stiff = self._suspicions[rows] >= control.STIFFNESS_CHECKS
            self.outcome[rows[stiff]] = Outcome.STIFF
        self.outcome[rows[halted]] = Outcome.HALTED
