import re
from pathlib import Path

import pytest

import mlis
from mlis.config.examples import examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("name", ["README.md", "docs/odes.md", "docs/processes.md"])
def test_the_first_problem_on_a_page_runs(name, tmp_path):
    (tmp_path / "problem.yaml").write_text(blocks(ROOT / name, "yaml")[0])
    problem = mlis.load(tmp_path / "problem.yaml")
    assert all(values.isfinite().all() for values in problem.evaluate(problem.sample(5, seed=0)).values())


def test_the_python_example_runs():
    names = {}
    exec(blocks(ROOT / "docs" / "usage.md", "python")[0], names)
    assert names["result"].probability == pytest.approx(3.2771e-5, rel=0.05)


@pytest.mark.parametrize("name", examples())
def test_every_example_loads_and_runs(name):
    problem = mlis.load(name)
    assert all(values.isfinite().all() for values in problem.evaluate(problem.sample(3, seed=0)).values())
