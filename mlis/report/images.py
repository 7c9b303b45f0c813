"""A plot as an image that lives inside the page."""

import base64
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import blended_transform_factory

from mlis.report.charts.style import SIZE, Chart

_SETTINGS = {
    "svg.fonttype": "none",  # text stays text: the file is small, and the browser draws any script
    "svg.hashsalt": "mlis",  # the same plot gives the same bytes
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}
_NOT_STYLE = ("backend", "interactive")
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_RIGHT, _BOTTOM, _TOP, _LABEL, _LETTER = 0.25, 0.52, 0.3, 0.42, 0.085
"""Inches."""


@contextmanager
def page_style() -> Iterator[None]:
    """The page looks the same whatever the user's matplotlib settings, which come back afterwards."""
    defaults: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key not in _NOT_STYLE}
    with matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Glyph \d+|Matplotlib currently does not support")
        yield


def as_address(chart: Chart) -> str:
    """A `data:` address of the plot in SVG. Call it inside `page_style`."""
    figure = Figure((SIZE[0], chart.height))
    axes = figure.add_axes((0, 0, 1, 1))
    chart.onto(axes)
    # A layout engine would draw everything twice, so the margins are reckoned from the labels.
    (width, height), left = figure.get_size_inches(), _left_margin(axes)
    axes.set_position((left / width, _BOTTOM / height, 1 - (left + _RIGHT) / width, 1 - (_BOTTOM + _TOP) / height))
    axes.xaxis.set_label_coords(
        0.5, 0.22 / height, transform=blended_transform_factory(axes.transAxes, figure.transFigure)
    )
    axes.yaxis.set_label_coords(
        0.2 / width, 0.5, transform=blended_transform_factory(figure.transFigure, axes.transAxes)
    )
    axes.set_title("", y=1)
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=_NO_METADATA)
    drawing = re.sub(r"\n *", " ", text.getvalue()[text.getvalue().index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()


def _left_margin(axes: Axes) -> float:
    labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    letters = max(sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text) for text in labels)
    return min(SIZE[0] / 2, (_LABEL if axes.get_ylabel() else 0.2) + _LETTER * letters)
