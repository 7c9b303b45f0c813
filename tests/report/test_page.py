import html
import re
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlis
from mlis.report import numbers
from mlis.report.charts import importance
from mlis.report.details import Details
from mlis.result import DensityResult, LevelResult

COMMON = {"status": "ok", "method": "auto", "model_runs": {"total": 100}, "seed": 0, "seconds": 1.0}
MARKUP = '<script>alert("x")</script> {{ 7 * 7 }} $\\frac{ & é'


@pytest.fixture
def page_of(tmp_path):
    return lambda result: result.report(tmp_path).read_text(encoding="utf-8")


def words(page):
    body = re.sub(r"<style>.*?</style>|<title>.*?</title>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def headings(page):
    return re.findall(r"<h2>(.*?)</h2>", page)


def test_the_page_opens_with_the_answer_and_needs_no_network(full_result, page_of):
    page = page_of(full_result())
    assert words(page).startswith("Probability that peak(x) >= 17 3.27 × 10⁻⁵ about 1 in 31,000 The run's checks pass.")
    assert "between 2.94 × 10⁻⁵ and 3.60 × 10⁻⁵" in words(page)
    assert headings(page) == [
        *("Convergence", "Exceedance curve", "Where it fails", "What matters most", "Trajectories", "Training"),
        *("Diagnostics", "To repeat this run"),
    ]
    assert "Mode Share load strength span 1 70% 1.5 1.5 1.5 2 30% −1.5" in words(page)
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "<script" not in page and "url(" not in page and len(page) < 300_000


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"status": "unreliable", "warnings": ["Why."]}, ["No reliable answer", "do not trust", "Why."]),
        ({"status": "bounded", "interval": (1e-6, 4e-5)}, ["Between 1.00 × 10⁻⁶ and 4.00 × 10⁻⁵", "crashed runs"]),
        ({"status": "not-reached", "probability": 0.0, "interval": (0.0, 0.0015)}, ["No failure", "below 1.50 × 10⁻³"]),
        ({"kind": "approximation", "method": "form", "interval": None}, ["Roughly 3.27", "FORM puts a plane"]),
    ],
)
def test_only_an_ok_estimate_is_said_to_pass(make_result, page_of, changes, expected):
    page = page_of(make_result(**changes))
    assert all(phrase in words(page) for phrase in expected)
    assert "checks pass" not in words(page)
    assert headings(page) == ["Diagnostics", "To repeat this run"]


@pytest.mark.parametrize(
    ("probability", "log10", "shown"),
    [(1e-200, -200, "1.00 × 10⁻²⁰⁰"), (0.0, -400.5, "3.16 × 10⁻⁴⁰¹"), (1.0, 0, "1"), (0.999962, 0, "0.999962")],
)
def test_extreme_probabilities(full_result, page_of, probability, log10, shown):
    assert f">= 17 {shown} " in words(page_of(full_result(probability, log10_probability=log10)))


def test_users_text_stays_text(full_result, page_of, images):
    names = ("_a_b", "$x$", "応力é")
    result = full_result(names=names, text=MARKUP, warnings=[MARKUP])
    page = page_of(result)
    assert "<script" not in page and words(page).count(MARKUP) >= 5
    labels = {
        "".join(node.itertext()).strip() for image in images(page) for node in ElementTree.fromstring(image).iter()
    }
    assert set(names) <= labels
    assert "<script" not in result._repr_html_()


def test_a_thousand_inputs_make_a_small_page(full_result, page_of):
    page = page_of(full_result(names=[f"x{k}" for k in range(1000)]))
    assert len(page) < 300_000 and "988 more" in words(page)


def test_a_design_point_shows_the_entries_of_a_vector_that_stand_out(make_result, page_of):
    point = {"x": [0.0] * 70 + [-3.0] + [0.1] * 29}
    assert "x 100% [70] = −3," in words(page_of(make_result(design_point=point, importance={"x": 1.0})))


def test_a_level(page_of):
    curve = {"threshold": [17, 18, 19]} | {key: [1e-5, 1e-7, 1e-9] for key in ("probability", "lower", "upper")}
    level = {"output": "peak(x)", "probability": 1.31e-8, "curve": curve, **COMMON}
    page = page_of(LevelResult(threshold=18.5012, interval=(18.4991, 18.5033), **level))
    assert "probability 1.31 × 10⁻⁸ by peak(x) 18.501 " in words(page) and "between 18.499 and 18.503" in words(page)
    missed = LevelResult(threshold=None, interval=(19.0, np.inf), **level | {"status": "not-reached"})
    assert "No level was found" in words(page_of(missed)) and "19 to no bound" in str(missed)


def test_a_density_gives_its_tail(page_of):
    grid = np.linspace(0, 12, 50)
    pdf = list(np.exp(-grid))
    curves = {"pdf": pdf, "exceedance": pdf, "lower": [0.0] * 50, "upper": [2 * value for value in pdf]}
    page = page_of(DensityResult(output="y", grid=list(grid), **curves, **COMMON))
    assert words(page).startswith("Distribution of y The median is 0.6931 1 in 1,000 is above 6.908")
    assert f"above {np.log(1e4):.4g} 1 in 10,000 −100% to +100%" in words(page)
    assert headings(page)[:2] == ["Density", "Exceedance curve"]


def test_one_plot_that_fails_leaves_the_rest(full_result, page_of, images, monkeypatch):
    def fail(_):
        raise ValueError("on purpose")

    monkeypatch.setattr(importance, "percent", fail)
    page = page_of(full_result())
    assert "“Importance factors” could not be drawn" in words(page) and len(images(page)) == 7


def test_the_users_matplotlib_settings_neither_matter_nor_change(make_result, page_of):
    result = make_result(details=Details(worst_paths=np.array([[-1, 0.5, 0]])))
    plain = page_of(result)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "axes.facecolor": "black"}):
        before = dict(dict.items(matplotlib.rcParams))
        assert page_of(result) == plain
        result.plot()
        assert dict(dict.items(matplotlib.rcParams)) == before


@given(st.floats(1e-300, 1, exclude_max=True))
def test_a_probability_reads_back_and_is_never_rounded_to_certainty(probability):
    text = numbers.chance(probability).replace("\N{NO-BREAK SPACE}×\N{NO-BREAK SPACE}10", "e")
    read = float(text.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    assert 0 < read < 1 and read == pytest.approx(probability, rel=0.006, abs=0)


def test_the_manuals_example_and_a_real_runs_folder(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    assert "Where it fails" in headings(Path("beam.html").read_text(encoding="utf-8"))

    result = mlis.estimate(mlis.load("lotka_volterra"), "cross-entropy", budget=1000, seed=0, out="run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert {"Convergence", "Exceedance curve", "Where it fails", "Trajectories"} <= set(headings(page))
    assert page == result.report("from_memory.html").read_text(encoding="utf-8")
