"""The ODE kernel's loops: over the stretches between switches, and over steps."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from mlis.expressions.graph import as_number
from mlis.solvers import control
from mlis.solvers.compiled.dopri import Stepper
from mlis.solvers.compiled.formulas import Formulas
from mlis.solvers.compiled.kernel import Kernel
from mlis.solvers.compiled.lanes import INTEGER, POINTER, Lanes, Variable
from mlis.solvers.compiled.watcher import Taken, Watcher
from mlis.solvers.system import Outcome, Solution, System

_STIFF_STEPS = 20_000
"""With more explicit steps than this still to come, the implicit torch solver is quicker."""


class OdeKernel(Kernel):
    """Its columns after the parameters are the stops.

    The rows of its output are the outcome, the time reached, each watch's value, each one's time, and each one's path.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        watches = [node for watch in system.watches for node in (watch.value, as_number(watch.during))]
        formulas = Formulas(system.shapes, [system.start, system.atol], [system.rate, *watches])
        super().__init__(formulas, system.size, stops=INTEGER, grid=POINTER, points=INTEGER)

    def __call__(self, parameters: Mapping[str, Tensor], stops: Tensor, grid: Tensor) -> Solution:
        watches, times = len(self._system.watches), np.ascontiguousarray(grid.numpy())
        out = self.output(2 + watches * (2 + len(times)), stops.shape[1])
        out[2 + 2 * watches :] = -np.inf
        rows = self.launch(parameters, [*stops.detach().numpy()], out, len(stops), times.ctypes.data, len(times))
        values, peak_times, paths = rows[2:].split([watches, watches, watches * len(times)])
        return Solution(rows[0].to(torch.int8), rows[1], values, peak_times, paths.unflatten(0, (watches, len(times))))

    def _solve_group(self) -> None:
        code, system, formulas, space = self._code, self._system, self.formulas, self._space
        (start, atol), (rate, *watches) = formulas.once, formulas.repeated
        self._stepper = stepper = Stepper(space, rate, system.rtol)
        space.function(start)(code.lanes(0), stepper.state, stepper.state)
        self._atol = space.number(atol)(code.lanes(0), stepper.state)
        self._watchers = [
            Watcher(space, stepper, value, window, system.rtol)
            for value, window in zip(watches[::2], watches[1::2], strict=True)
        ]
        self._proposal = Variable(code, min(system.max_step, control.FIRST_STEP * system.horizon))
        self._outcome, self._reached, self._suspicions = (Variable(code, 0) for _ in range(3))
        self._steps = code.counter()
        with code.count(1, self._arguments["stops"]) as stop:
            self._cross(self._own_column(code.builder.sub(stop, code.integer(1))), self._own_column(stop))
        results = [self._outcome, self._reached, *(w.kept for w in self._watchers), *(w.time for w in self._watchers)]
        for row, result in enumerate(results):
            self._out[row] = result.get()

    def _cross(self, begin: Lanes, end: Lanes) -> None:
        """Advance every lane through one stretch between switches."""
        code, system = self._code, self._system
        edge, length = control.EDGE * system.horizon, end - begin
        elapsed = Variable(code, 0)

        def running() -> Lanes:
            return self._outcome.get().equals(Outcome.FINISHED) & (elapsed.get() < length)

        self._stepper.restart(begin + edge)
        for watch, watcher in zip(system.watches, self._watchers, strict=True):
            watcher.enter(begin + edge, 0.5 * (begin + end), running(), watch.highest)

        with code.repeat(running) as lanes:
            now, left = begin + elapsed.get(), length - elapsed.get()
            size = self._proposal.get().at_most(left)

            def clock(since: Lanes) -> Lanes:
                return (now + since).at_least(begin + edge).at_most(end - edge)

            error = self._stepper.attempt(clock, size, self._atol)
            accepted = lanes & (error <= 1)
            self._observe(Taken(accepted, clock, now, size))
            self._check_effort(lanes, now, size)
            self._stepper.accept(accepted)
            elapsed.set((size < left).choose(elapsed.get() + size, length), accepted)
            self._adapt(lanes, accepted & (size >= left), size, error, elapsed.get())
        self._reached.set(begin + elapsed.get(), elapsed.get() > 0)

    def _observe(self, step: Taken) -> None:
        code, points, count = self._code, self._arguments["points"], len(self._watchers)
        for number, (watch, watcher) in enumerate(zip(self._system.watches, self._watchers, strict=True)):
            if watch.highest:
                watcher.keep_highest(step)
                path = self._out.after(2 + 2 * count).after(code.builder.mul(points, code.integer(number)))
                watcher.record(step, self._arguments["grid"], points, path, control.EDGE * self._system.horizon)
            else:
                watcher.keep_last(step)

    def _adapt(self, lanes: Lanes, arrived: Lanes, size: Lanes, error: Lanes, elapsed: Lanes) -> None:
        """Choose the next step from the error, and halt lanes whose steps have vanished."""
        system = self._system
        growth = control.SAFETY * error.at_most(1e30).rough_power(-1 / 5)
        wanted = size * growth.at_least(control.MOST_SHRINK).at_most(control.MOST_GROWTH)
        # A step cut short by a stop says nothing against a longer one.
        self._proposal.set(wanted.at_most(system.max_step), lanes & ~arrived)
        smallest = control.RESOLUTION * elapsed + control.SMALLEST_STEP * system.horizon
        self._outcome.set(Outcome.HALTED, lanes & ~arrived & (wanted < smallest))

    def _check_effort(self, lanes: Lanes, now: Lanes, size: Lanes) -> None:
        """Now and then, give up on lanes that are stiff or have taken too many steps."""
        code, builder = self._code, self._code.builder
        steps, every = self._steps(1), code.integer(control.STIFFNESS_EVERY)
        due = builder.icmp_signed("==", builder.urem(steps, every), code.integer(control.STIFFNESS_EVERY - 1))
        with code.when(due):
            suspect = lanes & (self._system.horizon - now > _STIFF_STEPS * size)
            before = self._suspicions.get()
            self._suspicions.set(0)
            with code.when(suspect):
                stiff = suspect & self._stepper.is_stiff(self._atol, control.STIFFNESS_LIMIT)
                self._suspicions.set(before + 1, stiff)
                self._outcome.set(Outcome.STIFF, self._suspicions.get() >= control.STIFFNESS_CHECKS)
            with code.when(builder.icmp_signed(">=", steps, code.integer(control.MAX_STEPS))):
                self._outcome.set(Outcome.HALTED, lanes)
