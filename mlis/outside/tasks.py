"""What is sent to wherever a model runs, what comes back, and the ways in which that can fail."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

Sample = Mapping[str, np.ndarray]
"""The inputs of one run, with no batch axis."""

Stop = Callable[[], bool]
"""Says whether the answer is no longer wanted."""


@dataclass(frozen=True)
class Task:
    values: Mapping[str, np.ndarray]
    """Inputs, batch first."""
    folder: Path | None = None
    """For a single run that needs one: the folder to make. None stands for a temporary one."""

    @classmethod
    def of(cls, chunk: Mapping[str, np.ndarray], rows: np.ndarray, folder: Path | None = None) -> Self:
        return cls({name: value[rows] for name, value in chunk.items()}, folder)


@dataclass(frozen=True)
class Part:
    """The outputs of consecutive runs, batch first. Runs that crashed have a fault and no values."""

    size: int
    values: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None


Job = Callable[[Task, Stop], list[Part]]
"""A model in a form that can be pickled."""


class CrashError(Exception):
    """The model failed at these inputs."""


class LostError(Exception):
    """The process that held a run went away. Only by doing so every time does it show that the model is at fault."""


class StartError(LostError):
    """It went away before the model had its inputs, so the inputs are never at fault."""
