"""A run's events for TensorBoard."""

import contextlib
import logging
import os
import time
from pathlib import Path
from typing import Any

_log = logging.getLogger(__name__)


class EventFile:
    """Writes in the caller's thread: TensorBoard's own writer has a thread, and waits for ever if that one dies.

    The events are only for watching, so the first fault ends them and not the run.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns() / 1e9:.6f}.{os.getpid()}"
        self._records: Any = None
        self._broken = False

    def write(self, step: int, values: dict[str, float]) -> None:
        if self._broken:
            return
        from tensorboard.compat.proto.event_pb2 import Event  # type: ignore[import-untyped]
        from tensorboard.summary.writer.record_writer import RecordWriter  # type: ignore[import-untyped]

        event = Event(wall_time=time.time(), step=int(step))
        for tag, value in values.items():
            event.summary.value.add(tag=tag, simple_value=float(value))
        try:
            if self._records is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._records = RecordWriter(self._path.open("ab", buffering=0))
                self._records.write(Event(wall_time=event.wall_time, file_version="brain.Event:2").SerializeToString())
            self._records.write(event.SerializeToString())
        except OSError as error:
            self._broken = True
            _log.warning("TensorBoard's events end here, because %s cannot be written: %s.", self._path, error.strerror)

    def close(self) -> None:
        if self._records is not None:
            with contextlib.suppress(OSError):  # a network disk may report a full quota only now
                self._records.close()
