"""Draw the README's picture from a run of its example."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import mlis
from mlis.report.charts import charts

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "lotka_volterra.png"
PANELS = ("Failure samples", "Worst trajectories", "Exceedance curve")


def main() -> None:
    result = mlis.estimate(mlis.load("lotka_volterra"), "inverse-map", budget=2000, seed=0)
    assert result.details is not None
    by_title = {chart.title: chart for chart in charts(result.to_dict(), result.details)}
    figure = Figure((11.4, 3.4), layout=ConstrainedLayoutEngine(wspace=0.06))
    for axes, title in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        by_title[title].onto(axes)
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold", pad=20)
    figure.savefig(PICTURE, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
