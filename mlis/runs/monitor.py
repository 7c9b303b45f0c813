"""What a run shows while it works: a progress bar, and TensorBoard events."""

import sys
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

_LOG_SECONDS = 10


class Monitor:
    """With no folder and no bar, it does nothing."""

    def __init__(self, budget: int = 0, folder: Path | None = None, progress: bool = False) -> None:
        self._folder = folder
        self._writer: Any = None
        self._bar = None
        if progress:
            # In a log file a bar is noise, so there it appears only for long runs, and seldom.
            pace = 0.1 if sys.stderr.isatty() else _LOG_SECONDS
            self._bar = tqdm(total=budget, unit="run", file=sys.stderr, leave=False, delay=pace, mininterval=pace)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for resource in (self._bar, self._writer):
            if resource is not None:
                resource.close()

    @property
    def keeps_files(self) -> bool:
        return self._folder is not None

    @property
    def is_watched(self) -> bool:
        return self._folder is not None or self._bar is not None

    def advance(self, runs: int, purpose: str) -> None:
        if self._bar is not None:
            self._bar.set_description(purpose, refresh=False)
            self._bar.update(runs)

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)

    def record(self, step: int, values: dict[str, float]) -> None:
        if self._folder is None:
            return
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter  # slow to import

            self._writer = SummaryWriter(str(self._folder))
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, step)
