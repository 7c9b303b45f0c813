"""Trajectories against the level."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mlis.report.charts import style
from mlis.report.charts.style import BLUE, LEVEL, RED, Chart
from mlis.report.details import Details

_MOST_PATHS = 12
_MOST_TIMES = 300
_MOST_STATES = 2
_OVER_TIME = re.compile(r"(?:peak|trough|final|average)\s*\((.*)\)", re.DOTALL)


def trajectories(data: dict[str, Any], details: Details) -> Iterator[Chart]:
    failures = details.failures or {}
    if "path" in failures and failures["path"].size:
        yield from _of_states(data, details, failures["path_time"], failures["path"][:: _stride(failures["path"])])
    elif details.worst_paths is not None and np.isfinite(details.worst_paths).any():
        yield _of_scores(data, details, details.worst_paths[:_MOST_PATHS])
    if len(times := failures.get("hitting_time", np.empty(0))) and np.ptp(times) > 0:
        caption = "The time at which each failure was settled."
        yield Chart("paths", "When it fails", caption, partial(_hitting_times, times, failures["weight"]))


def _of_scores(data: dict[str, Any], details: Details, scores: np.ndarray) -> Chart:
    limit, times = details.limit, np.linspace(0, details.horizon or 1, scores.shape[1])
    scores = np.where(np.isfinite(scores), scores, np.nan)
    caption = f"The {len(scores)} runs that went furthest, with the worst in bold. They are not typical failures."
    if limit is None:
        caption += " The score joins the event's parts, and is 0 at the limit."
        return Chart("paths", "Worst trajectories", caption, partial(_paths, times, scores, "score", 0, worst=1))
    if limit.quantity.startswith(("final", "average")):
        caption += f" The event is about {limit.quantity}, so a path may cross the level and not fail."
    values, name = limit.level + limit.sign * scores, _watched(details) or "the event's quantity"
    draw = partial(_paths, times, values, name, _level(data, details), worst=limit.sign)
    return Chart("paths", "Worst trajectories", caption, draw)


def _of_states(data: dict[str, Any], details: Details, times: np.ndarray, paths: np.ndarray) -> Iterator[Chart]:
    names = details.states if len(details.states) == paths.shape[2] else [f"state {k}" for k in range(paths.shape[2])]
    # A path is held at its last state once it has ended, which is no part of it.
    moved = (np.diff(paths, axis=1, prepend=np.nan) != 0).any(2)
    going = np.logical_or.accumulate(moved[:, ::-1], axis=1)[:, ::-1]
    paths = np.where(going[..., None] & np.isfinite(paths), paths, np.nan)
    watched = _watched(details)
    event = str(details.recipe.get("event") or "")
    named = [bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", event)) for name in names]
    for state in sorted(range(len(names)), key=lambda k: (names[k] != watched, not named[k]))[:_MOST_STATES]:
        level = _level(data, details) if names[state] == watched else None
        caption = f"{len(paths)} typical failures, each up to the moment when its fate was settled."
        draw = partial(_paths, times, paths[..., state], names[state], level)
        yield Chart("paths", "Paths to failure", caption, draw)


def _paths(times: np.ndarray, paths: np.ndarray, name: str, level: float | None, axes: Axes, worst: int = 0) -> None:
    """`worst` is the side, 1 or -1, on which the path to be drawn in bold goes furthest."""
    bold = int(np.nan_to_num(worst * paths, nan=-np.inf).max(1).argmax())
    for row, path in enumerate(paths):
        kept = _thinned(path)
        look: dict[str, Any] = {"color": BLUE, "linewidth": 0.8, "alpha": 0.4}
        if row == bold:
            look = {"color": RED, "linewidth": 1.7, "zorder": 3, "label": "the worst" if worst else "one of them"}
        axes.plot(times[kept], path[kept], **look)
    if level is not None:
        axes.axhline(level, label="the level", zorder=4, **LEVEL)
    style.label(axes, "time", name)
    style.legend(axes)


def _hitting_times(times: np.ndarray, weights: np.ndarray, axes: Axes) -> None:
    order = np.argsort(times)
    shares = np.cumsum(weights[order] / weights.max() if weights.max() > 0 else np.ones(len(times)))
    axes.step(np.r_[0, times[order]], np.r_[0, shares / shares[-1]], where="post", color=RED)
    style.label(axes, "time", "share of the failures by then")


def _thinned(path: np.ndarray) -> np.ndarray:
    """Places along a path that keep its ends, and its highest and lowest value in each stretch."""
    known = np.flatnonzero(np.isfinite(path))
    if len(known) <= _MOST_TIMES:
        return np.arange(len(path))
    stretches = np.array_split(known, _MOST_TIMES // 2)
    extremes = [part[pick(path[part])] for part in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([known[0], *extremes, known[-1]])


def _stride(paths: np.ndarray) -> int:
    return -(-len(paths) // _MOST_PATHS)


def _level(data: dict[str, Any], details: Details) -> float | None:
    if "grid" in data or details.limit is None:
        return None
    return data.get("threshold", details.limit.level)


def _watched(details: Details) -> str:
    """`x` for an event on `peak(x)`, and on `peak(x, 0, 5)`."""
    found = _OVER_TIME.fullmatch(details.limit.quantity) if details.limit else None
    depth, inside = 0, found[1] if found else ""
    for place, letter in enumerate(inside):
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            return inside[:place].strip()
    return inside.strip()
