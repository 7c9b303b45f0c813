"""The kernel's loops: over groups of samples, over the stretches between switches, and over steps."""

from functools import partial

from llvmlite import ir

from mlis.solvers import control
from mlis.solvers.compiled.dopri import Stepper
from mlis.solvers.compiled.formulas import Formulas
from mlis.solvers.compiled.lanes import INTEGER, POINTER, Code, Lanes, Position, Rows, Variable
from mlis.solvers.compiled.watcher import Taken, Watcher
from mlis.solvers.compiled.workspace import Workspace
from mlis.solvers.system import Outcome, System

ENTRY = "solve"
ARGUMENTS = {
    "columns": POINTER,  # the address and stride of each parameter entry, then of each row of stops
    "stops": INTEGER,
    "grid": POINTER,
    "points": INTEGER,
    "out": POINTER,  # rows: outcome, time reached, each watch's value, each one's time, each one's path
    "out_stride": INTEGER,
    "first": INTEGER,
    "last": INTEGER,
    "buffer": POINTER,
}
_STIFF_STEPS = 20_000
"""With more explicit steps than this still to come, the implicit torch solver is quicker."""


class Kernel:
    """Emits `solve` for one system into `module`."""

    def __init__(self, system: System, formulas: Formulas, width: int) -> None:
        self.module = ir.Module()
        self._system, self._formulas = system, formulas
        self._code = code = Code(self.module, width, ENTRY, list(ARGUMENTS.values()))
        self._arguments = dict(zip(ARGUMENTS, code.function.args, strict=True))
        self._space = Workspace(code, formulas, self._arguments["buffer"])
        self._stepper = Stepper(self._space, formulas.rate, system.rtol)
        with code.count(self._arguments["first"], self._arguments["last"], width) as self._first:
            self._solve_group()
        code.finish()
        self.buffer_rows = self._space.buffer_rows

    def _solve_group(self) -> None:
        code, system, formulas = self._code, self._system, self._formulas
        self._out = Rows(code, code.offset(self._arguments["out"], self._first), self._arguments["out_stride"])
        self._load()
        self._watchers = [
            Watcher(self._space, self._stepper, value, window, system.rtol)
            for value, window in zip(formulas.values, formulas.windows, strict=True)
        ]
        self._proposal = Variable(code, min(system.max_step, control.FIRST_STEP * system.horizon))
        self._outcome, self._reached, self._suspicions = (Variable(code, 0) for _ in range(3))
        self._steps = code.counter()
        with code.count(1, self._arguments["stops"]) as stop:
            column = partial(code.builder.add, stop)
            self._cross(*(self._gather(column(code.integer(len(formulas.columns) + k))) for k in (-1, 0)))
        results = [self._outcome, self._reached, *(w.kept for w in self._watchers), *(w.time for w in self._watchers)]
        for row, result in enumerate(results):
            self._out[row] = result.get()

    def _load(self) -> None:
        """Fetch the group's parameters, and compute all that follows from them alone."""
        code, space, formulas, state = self._code, self._space, self._formulas, self._stepper.state
        for column in code.each(range(len(formulas.columns))):
            space.fixed[column] = self._gather(column)
        zero = code.lanes(0)
        space.function(formulas.derived, derives=True)(zero, state, space.fixed.after(len(formulas.columns)))
        space.function(formulas.start)(zero, state, state)
        self._atol = space.number(formulas.atol)(zero, state)

    def _gather(self, column: Position) -> Lanes:
        """One column's values for the group. Lanes past the batch's end repeat its last sample."""
        code, builder = self._code, self._code.builder
        entry = code.offset(self._arguments["columns"], builder.shl(code.integer(column), code.integer(1)))
        address, stride = code.load(entry, 0, POINTER), code.load(entry, 1, INTEGER)
        last = builder.sub(self._arguments["last"], code.integer(1))
        row = code.local_rows(1)
        with code.count(0, code.width) as lane:
            sample = builder.add(self._first, lane)
            sample = builder.select(builder.icmp_signed("<", sample, last), sample, last)
            builder.store(code.load(address, builder.mul(sample, stride)), code.offset(row.address, lane))
        return row[0]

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
