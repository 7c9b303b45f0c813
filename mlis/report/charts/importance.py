"""The importance factors."""

from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from mlis.report.charts import style
from mlis.report.charts.style import BLUE, GREY, Chart
from mlis.report.details import Details
from mlis.report.numbers import percent

_MOST_BARS = 10


def factors(data: dict[str, Any], details: Details) -> Iterator[Chart]:
    known = {name: share for name, share in (data.get("importance") or {}).items() if share is not None}
    if len(known) < 2:
        return
    names = sorted(known, key=lambda name: -known[name])
    shares, colours = [known[name] for name in names], [BLUE] * len(names)
    if len(names) > _MOST_BARS + 1:
        names[_MOST_BARS:] = [f"{len(names) - _MOST_BARS:,} others"]
        shares[_MOST_BARS:], colours[_MOST_BARS:] = [sum(shares[_MOST_BARS:])], [GREY]

    def draw(axes: Axes) -> None:
        axes.barh(range(len(names)), shares, height=0.62, color=colours)
        for row, share in enumerate(shares):
            axes.annotate(percent(share), (share, row), (4, 0), textcoords="offset points", va="center", fontsize=9)
        axes.set_xlim(0, 1.19 * max(shares) or 1)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        style.name_rows(axes, names)
        style.label(axes, "importance", "")

    caption = (
        "Each input's share in bringing the failure about. Less scatter in an input with a large share lowers the "
        "probability most. A vector counts as one input."
    )
    yield Chart("importance", "Importance factors", caption, draw, height=min(style.SIZE[1], 0.9 + 0.35 * len(names)))
