import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import mlis
from mlis.cli import main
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


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The report is tested apart, and would take most of the time here."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mlis.runs.folder.write_report", lambda folder: None)
    return tmp_path


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.stem)


def summary(text):
    return {line[:16].strip(): line[16:] for line in text.splitlines()}


def ends(rows):
    return [float(end) for end in rows["95% interval"].split(" to ")]


@pages_with("console")
def test_commands_print_what_the_page_shows(page, folder):
    """A block whose first line is a comment with a file's name is that file."""
    for block in blocks(page, r"\w+"):
        if name := re.match(r"# (\w+\.\w+)\n", block):
            (folder / name[1]).write_text(block, encoding="utf-8")
    for block in blocks(page, "console"):
        command, _, shown = block.removeprefix("$ mlis ").partition("\n")
        found, shown = summary(CliRunner().invoke(main, command, catch_exceptions=False).stdout), summary(shown)
        assert found.keys() == shown.keys()
        assert found.get("status") == shown.get("status")
        if "95% interval" in shown:  # the digits differ between machines
            (low, high), (shown_low, shown_high) = ends(found), ends(shown)
            assert abs(np.log(low * high / (shown_low * shown_high))) < 0.01 + 3 * np.log(shown_high / shown_low)


@pytest.mark.parametrize("page", ["README.md", "docs/odes.md", "docs/processes.md", "docs/outside-models.md"])
def test_the_first_problem_on_a_page_runs(page, folder):
    for name, language in {"problem.yaml": "yaml", "deck.inp": "text", "solver.py": "python"}.items():
        (folder / name).write_text("".join(blocks(ROOT / page, language)[:1]))
    problem = mlis.load("problem.yaml")
    assert all(values.isfinite().all() for values in problem.evaluate(problem.sample(5, seed=0)).values())


@pages_with("python")
def test_python_examples_run(page, folder):
    names = {}
    for block in blocks(page, "python"):
        if "sys.argv" not in block:  # a solver, which the page's commands run
            exec(block, names)
    assert "result" not in names or names["result"].status == "ok"


@pytest.mark.parametrize("name", examples())
def test_every_example_loads_and_runs(name):
    problem = mlis.load(name)
    assert all(values.isfinite().all() for values in problem.evaluate(problem.sample(3, seed=0)).values())
