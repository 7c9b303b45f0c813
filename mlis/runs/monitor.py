"""What a run shows while it works: a progress bar, TensorBoard events, and the curves for its report."""

import sys
from pathlib import Path
from typing import Self

from tqdm import tqdm

from mlis.runs.events import EventFile

_LOG_SECONDS = 10
_MOST_POINTS = 400
"""Even, so that halving the points keeps the one just added."""


class Monitor:
    """With no folder and no bar, it only keeps what is recorded."""

    def __init__(self, budget: int = 0, folder: Path | None = None, progress: bool = False) -> None:
        self._folder = folder
        self._events = None if folder is None else EventFile(folder)
        self._series: dict[str, _Series] = {}
        self._bar = None
        if progress:
            # In a log file a bar is noise, so there it appears only for long runs, and seldom.
            pace = 0.1 if sys.stderr.isatty() else _LOG_SECONDS
            self._bar = tqdm(total=budget, unit="run", file=sys.stderr, leave=False, delay=pace, mininterval=pace)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for resource in (self._bar, self._events):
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
        for tag, value in values.items():
            self._series.setdefault(tag, _Series()).add(step, value)
        if self._events is not None:
            self._events.write(step, values)

    @property
    def series(self) -> dict[str, list[tuple[int, float]]]:
        """The steps and values recorded under each tag, thinned."""
        return {tag: series.points() for tag, series in self._series.items()}


class _Series:
    """Every value at first, then every second, every fourth and so on, and always the last."""

    def __init__(self) -> None:
        self._kept: list[tuple[int, float]] = []
        self._last: list[tuple[int, float]] = []
        self._count, self._stride = 0, 1

    def add(self, step: int, value: float) -> None:
        self._last = [(int(step), float(value))]
        if self._count % self._stride == 0:
            self._kept, self._last = self._kept + self._last, []
        self._count += 1
        if len(self._kept) > _MOST_POINTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def points(self) -> list[tuple[int, float]]:
        return self._kept + self._last
