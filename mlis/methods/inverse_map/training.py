"""What the two presets share in training."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mlis.runs.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Training:
    epochs: int
    width: int
    dropout: float
    learning_rate: float


def loss_reporter(monitor: Monitor) -> Callable[[dict[str, float]], None] | None:
    """A receiver of each epoch's losses that numbers the epochs through all rounds, if anyone is watching."""
    epochs = itertools.count(1)

    def report(losses: dict[str, float]) -> None:
        epoch = next(epochs)
        monitor.record(epoch, losses)
        monitor.note(f"epoch {epoch}")

    return report if monitor.is_watched else None
