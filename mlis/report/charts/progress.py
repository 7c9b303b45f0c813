"""How the run went: the estimate as runs were spent, the levels that it climbed, and its training."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mlis.report.charts import style
from mlis.report.charts.style import AMBER, BAND, BLUE, GREY, LEVEL, RED, Chart
from mlis.report.details import Details

_ESTIMATE = ("estimate/probability", "estimate/lower", "estimate/upper")
_FEW_POINTS = 30
_MOST_NETWORKS = 3


def convergence(data: dict[str, Any], details: Details) -> Iterator[Chart]:
    if any(len(details.series.get(tag, ())) < 2 for tag in _ESTIMATE):
        return
    start = _restarts(details.series[_ESTIMATE[0]][:, 0]).max(initial=0)
    runs = details.series[_ESTIMATE[0]][start:, 0]
    middle, lower, upper = (details.series[tag][start:, 1] for tag in _ESTIMATE)
    if len(runs) < 2 or not len(runs) == len(lower) == len(upper):
        return

    def draw(axes: Axes) -> None:
        # The first, wide intervals may run off the plot, or they would flatten the rest.
        shown = np.concatenate([middle, lower[len(runs) // 4 :], upper[len(runs) // 4 :]])
        scale = style.scale_for(axes.yaxis, shown)
        low, high = style.span(scale(shown if scale(0) == 0 else shown[shown > 0]))
        first = style.span(scale([lower[0] or lower[-1], upper[0]]))
        low, high = np.clip(first[0], 1.5 * low - high / 2, low), np.clip(first[1], high, 1.5 * high - low / 2)
        floor, ceiling = (np.clip(scale(end), 2 * low - high, 2 * high - low) for end in (lower, upper))
        axes.plot(runs, scale(middle), color=BLUE, label="estimate", **_dots(runs))
        axes.fill_between(runs, floor, ceiling, color=BLUE, label="95% interval", **BAND)
        axes.set_ylim(max(low, 0) if scale(0) == 0 else low, high)
        style.label(axes, "model runs", "probability")
        style.legend(axes)

    caption = (
        "The estimate as the runs came in. It should settle while its interval narrows. "
        "A late jump means that a few samples carry much of the answer."
    )
    if "threshold" in data:
        caption = f"The probability of passing the level at which the last runs were aimed. {caption}"
    yield Chart("convergence", "Convergence", caption, draw)


def levels(data: dict[str, Any], details: Details) -> Iterator[Chart]:
    points = details.series.get("rounds/level", np.empty((0, 2)))
    if np.isfinite(points[:, 1]).sum() < 2:
        return

    def draw(axes: Axes) -> None:
        axes.plot(*_in_stretches(points).T, color=BLUE, label="level reached", **_dots(points))
        if "log10_probability" in data:
            axes.axhline(details.limit.level if details.limit else 0, label="the event's level", **LEVEL)
        style.plain_axis(axes.xaxis, whole=True)
        style.label(axes, "round", (details.limit.quantity or "level") if details.limit else "score")
        style.legend(axes)

    caption = "The search moves towards the event in rounds. Each round starts from the worst runs of the one before."
    yield Chart("convergence", "The climb to the event", caption, draw)


def training(data: dict[str, Any], details: Details) -> Iterator[Chart]:
    networks: dict[str, dict[str, np.ndarray]] = {}
    for tag, points in details.series.items():
        network, is_loss, name = tag.partition("loss/")
        if is_loss and np.isfinite(points[:, 1]).sum() > 1:
            networks.setdefault(network.strip("/"), {})[name] = points
    for network, losses in list(networks.items())[:_MOST_NETWORKS]:
        # A density's surrogate is fitted afresh in each round, so its loss is recorded by runs.
        steps = "model runs" if "grid" in data else "epoch"
        caption = "The loss: lower is a closer fit. It may jump where a round brings new runs."
        if "log10_probability" in data:
            caption += " Training only guides where to sample, so a poor fit widens the interval and adds no bias."
        yield Chart(
            "training", f"Training of the {network}" if network else "Training", caption, partial(_loss, losses, steps)
        )


def _loss(losses: dict[str, np.ndarray], steps: str, axes: Axes) -> None:
    values = np.concatenate([points[:, 1] for points in losses.values()])
    scale = style.floats if (values <= 0).any() else style.scale_for(axes.yaxis, values)
    for (name, points), colour in zip(losses.items(), (BLUE, AMBER, RED, GREY), strict=False):
        epochs, loss = _in_stretches(points).T
        axes.plot(epochs, scale(loss), color=colour, linewidth=1.2, label=name)
    style.plain_axis(axes.xaxis, whole=True)
    style.label(axes, steps, "loss")
    style.legend(axes)


def _restarts(steps: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(steps) < 0) + 1


def _in_stretches(points: np.ndarray) -> np.ndarray:
    """With a break in the line wherever the count starts again."""
    return np.insert(points, _restarts(points[:, 0]), np.nan, axis=0)


def _dots(points: np.ndarray) -> dict[str, Any]:
    return {"marker": "o", "markersize": 3.5} if len(points) <= _FEW_POINTS else {}
