"""Running a kernel over a batch, on as many threads as torch is set to use."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_MOST_THREADS = 1024
_TASK_SECONDS = 0.002
"""Long enough to hide the cost of a call, and short enough to share the work evenly and to heed Ctrl-C."""


def share_out(solve: Callable[[int, int], None], size: int, width: int) -> None:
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
    tasks = [_pool(os.getpid()).submit(work) for _ in range(helpers)]
    try:
        work()
    finally:
        list(waiting)  # after an interruption, leave the helpers nothing to start
        wait(tasks)  # they write into the caller's memory
    for finished in tasks:
        finished.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, since a new one takes milliseconds to reach an idle core. A forked process needs its own."""
    return ThreadPoolExecutor(_MOST_THREADS, "mlis")
