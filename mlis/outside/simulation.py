"""An outside model as a job: one run at a time, tried again if the user asks for that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlis.outside.tasks import CrashError, Part, Sample, Stop, Task

Simulator = Callable[[Sample, Sequence[str], Path | None, Stop], Sample]
"""From one run's inputs, the names of the outputs wanted and the run's folder, to those outputs."""


@dataclass(frozen=True)
class Simulation:
    simulator: Simulator
    wanted: tuple[str, ...]
    retries: int

    def __call__(self, task: Task, stop: Stop) -> list[Part]:
        sample = {name: value[0] for name, value in task.values.items()}
        for _ in range(1 + self.retries):
            try:
                outputs = self.simulator(sample, self.wanted, task.folder, stop)
            except CrashError as error:
                fault = str(error)
            else:
                return [Part(1, {name: value[None] for name, value in outputs.items()})]
        return [Part(1, fault=fault)]
