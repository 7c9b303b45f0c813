"""A result's plots as one matplotlib figure."""

import io
import textwrap
from typing import Any

from matplotlib.figure import Figure

from mlis.report.charts import charts, style
from mlis.report.details import Details
from mlis.report.verdict import verdict

_COLUMNS = 2
_HEADING = 0.9
"""Inches."""


class _Overview(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def overview(data: dict[str, Any], details: Details | None) -> Figure:
    details = details or Details()
    found, words = charts(data, details), verdict(data, details)
    columns = 1 if len(found) == 1 else _COLUMNS
    rows = -(-len(found) // columns)
    figure = _Overview((style.SIZE[0] * columns, style.SIZE[1] * rows + _HEADING), layout="constrained")
    lines = [f"{words.subject} {style.fitted(words.question)}".strip() + f": {words.answer}", words.lead]
    heading = "\n".join(part for line in lines for part in textwrap.wrap(line, 50 * columns))
    figure.suptitle(heading, **style.as_text() | {"fontsize": 11})
    for place, chart in enumerate(found, 1):
        axes = figure.add_subplot(rows, columns, place)
        chart.onto(axes)
        axes.set_title(chart.title, loc="left", fontsize=10, fontweight="bold", pad=18)
    return figure
