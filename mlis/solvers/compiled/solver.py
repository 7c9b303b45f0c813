"""Running the kernel over a batch, on as many threads as torch is set to use."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from mlis.solvers.compiled import machine
from mlis.solvers.compiled.formulas import Formulas
from mlis.solvers.compiled.kernel import ARGUMENTS, ENTRY, Kernel
from mlis.solvers.compiled.lanes import UNROLL
from mlis.solvers.system import Solution, System

_TASK_SECONDS = 0.002
"""Long enough to hide the cost of a call, and short enough to share the work evenly and to heed Ctrl-C."""


class CompiledSolver:
    def __init__(self, system: System) -> None:
        formulas = Formulas(system)
        # A small system waits on each result in turn, so several registers' worth of samples share the wait.
        self._width = machine.register_width() * (4 if system.size <= UNROLL else 1)
        kernel = Kernel(system, formulas, self._width)
        self._function = machine.MachineFunction(str(kernel.module), ENTRY, len(ARGUMENTS))
        self._buffer_size = kernel.buffer_rows * self._width
        self._columns = formulas.columns
        self._watches = len(system.watches)

    def __call__(self, parameters: Mapping[str, Tensor], stops: Tensor, grid: Tensor) -> Solution:
        size, watches = stops.shape[1], self._watches
        arrays = {name: value.detach().numpy() for name, value in parameters.items()}
        columns = [*(arrays[name][where] for name, where in self._columns), *stops.detach().numpy()]
        table = np.array([(column.ctypes.data, column.strides[0] // 8) for column in columns], dtype=np.int64)
        times = np.ascontiguousarray(grid.numpy())
        out = np.empty((2 + watches * (2 + len(times)), -(-size // self._width) * self._width))
        out[2 + 2 * watches :] = -np.inf
        shared = table.ctypes.data, len(stops), times.ctypes.data, len(times), out.ctypes.data, out.shape[1]

        def solve(first: int, last: int) -> None:
            buffer = np.empty(self._buffer_size + 8)
            self._function(*shared, first, min(last, size), -(-buffer.ctypes.data // 64) * 64)

        _share_out(solve, size, self._width)
        rows = torch.from_numpy(out)[:, :size]
        values, peak_times, paths = rows[2:].split([watches, watches, watches * len(times)])
        return Solution(rows[0].to(torch.int8), rows[1], values, peak_times, paths.unflatten(0, (watches, len(times))))


def _share_out(solve: Callable[[int, int], None], size: int, width: int) -> None:
    """Solve the first group to learn the pace, then let the threads take tasks until none is left.

    Lanes do not affect one another, so how the batch is cut changes no result.
    """
    started = time.perf_counter()
    solve(0, width)
    task = width * max(1, round(_TASK_SECONDS / (time.perf_counter() - started + 1e-9)))
    firsts = range(width, size, task)
    waiting = iter(firsts)

    def work() -> None:
        for first in waiting:
            solve(first, first + task)

    helpers = min(torch.get_num_threads(), len(firsts)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        tasks = [pool.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            list(waiting)  # after an interruption, leave the helpers nothing to start
    for finished in tasks:
        finished.result()
