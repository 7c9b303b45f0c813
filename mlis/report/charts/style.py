"""What all plots share: colours, labels that stay text, and axes for numbers of any size."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlis.report.numbers import number, power_of_ten

BLUE, RED, GREY, INK, AMBER = "#1f64b0", "#cf3f2e", "#98a2ad", "#1d2630", "#d08a00"
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
LEVEL: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 3)), "linewidth": 1}
SIZE = (4.8, 3.3)
"""Inches. Narrow enough to stay legible on a phone."""

_FONT_SIZE = 10
_CJK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "WenQuanYi Micro Hei")
_WIDEST_LINEAR = 30

Scale = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Chart:
    section: str
    title: str
    caption: str
    draw: Callable[[Axes], None]
    height: float = SIZE[1]

    def onto(self, axes: Axes) -> None:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(color=GREY, labelsize=_FONT_SIZE - 0.5, length=3)
        axes.grid(color="#e8ecf0", linewidth=0.7)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            plain_axis(axis)
        self.draw(axes)


def as_text() -> dict[str, Any]:
    """Properties under which `$` and `_` are no markup, and more scripts than the default font's are drawn."""
    return {"parse_math": False, "usetex": False, "fontsize": _FONT_SIZE, "fontfamily": _families()}


def fitted(text: str, width: int = 44) -> str:
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    return text if len(text) <= width else f"{text[: width - 8]}…{text[-7:]}"


def label(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(fitted(across), **as_text())
    axes.set_ylabel(fitted(up, 34), **as_text())


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [fitted(name, 20) for name in names], **as_text())
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def legend(axes: Axes) -> None:
    """In a row above the plot, where it hides nothing. Its labels are ours, never the user's."""
    spacing: dict[str, Any] = {"borderaxespad": 0, "borderpad": 0.1, "handlelength": 1.3, "handletextpad": 0.4}
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1.02), ncols=4, frameon=False, fontsize=9, columnspacing=1, **spacing
    )


def plain_axis(axis: Axis, unit: float = 1, whole: bool = False) -> None:
    """Each tick gives its whole value, with no offset in a corner to overlook."""

    def written(place: float, _: int) -> str:
        ticks = axis.get_majorticklocs()
        step = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 1
        digits = 2 + int(np.log10(max(np.abs(ticks).max() / step, 1)))
        text = number(0 if abs(place) < 1e-6 * step else place * unit, max(digits, 3))
        return text.replace("\N{NO-BREAK SPACE}", "")

    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    axis.set_major_formatter(FuncFormatter(written))


def decades(axis: Axis) -> Scale:
    """The logarithm is taken here, since matplotlib's own log axes are slow and overflow at far exponents."""
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(FuncFormatter(lambda place, _: power_of_ten(round(place)) if round(place) else "1"))
    return lambda values: np.log10(np.maximum(floats(values), 5e-324))


def scale_for(axis: Axis, values: Any) -> Scale:
    """Set the axis up for values that are not negative: in decades if they span many, or else evenly."""
    positive = floats(values)[np.isfinite(floats(values)) & (floats(values) > 0)]
    if len(positive) and positive.max() / _WIDEST_LINEAR > positive.min():
        return decades(axis)
    unit = float(10.0 ** max(-300, np.floor(np.log10(positive.max())))) if len(positive) else 1.0
    plain_axis(axis, unit)
    return lambda values: floats(values) / unit


def span(places: Any) -> tuple[float, float]:
    """Limits of an axis that shows all of the finite places, with a margin."""
    finite = floats(places)[np.isfinite(floats(places))]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0, 1)
    margin = 0.06 * (high - low) or 0.1 * abs(high) or 1
    return low - margin, high + margin


def floats(values: Any) -> np.ndarray:
    """With NaN for JSON's null."""
    return np.asarray(values, dtype=float)


@functools.cache
def _families() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["sans-serif", *[name for name in _CJK_FONTS if name in installed][:1]]
