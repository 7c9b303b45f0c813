"""Problem files as people write and save them."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlis
from mlis.config.document import parse_document
from mlis.config.examples import examples
from mlis.config.overrides import apply_override
from mlis.storage import keep_earlier, write_atomically

TEXT = """\
inputs:
  N: {dist: Normal, mean: 1e1, std: 1}
  no: {dist: normal, mean: -2, std: 1E-3}
constants: {on: 2, null: [1, 2]}
model:
  expression: N + no*on + null[1]  # a comment
event: y <= 0
"""
CONTENT = parse_document(TEXT, "").content


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.replace("a comment", "20 °C").encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("  ", "\t").encode(),
        TEXT.replace(" ", "\u00a0").encode(),
        TEXT.replace("-2", "−2").encode(),
        TEXT.replace("-2", "–2").encode(),
        TEXT.replace("y <= 0", "“y <= 0”").encode(),
        f"```yaml\n{TEXT}```\n".encode(),
        f"// a comment\n{json.dumps(CONTENT)}".encode(),
        f"---\n{TEXT}...\n".encode(),
        f"%YAML 1.1\n---\n{TEXT}".encode(),
        TEXT.replace("N: {", "N: &base {").replace("no: {dist: normal", "no: {<<: *base").encode(),
        TEXT.replace("N: {", "N: &base {").replace("no: {dist: normal", "no: {<<: [*base]").encode(),
        json.dumps(CONTENT, indent="\t").encode(),
        json.dumps(CONTENT, separators=(",", ":")).encode(),
    ],
    ids=range(21),
)
def test_however_a_file_was_saved_it_means_the_same(tmp_path, saved):
    (tmp_path / "problem.yaml").write_bytes(saved)
    problem = mlis.load(tmp_path / "problem.yaml")
    assert float(problem.sample(100, seed=0)["no"].mean()) == pytest.approx(-2, abs=1e-3)
    assert problem.evaluate({"N": [10], "no": [-2]})["y"].item() == 8


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 0.001), ("1E3", 1000), ("+.5", 0.5), ("-.5e1", -5), ("1_000", 1000), ("010", 10), ("no", "no")],
)
def test_scalars(text, value):
    assert parse_document(f"key: {text}", "").content == {"key": value}


def test_an_accent_is_the_same_however_it_is_composed(tmp_path):
    (tmp_path / "f.yaml").write_bytes(TEXT.replace("N:", "e\u0301:").replace("N +", "\u00e9 +").encode())
    assert mlis.load(tmp_path / "f.yaml").evaluate({"\u00e9": [10], "no": [-2]})["y"].item() == 8


def test_a_dict_loads_like_a_file():
    assert mlis.load(CONTENT).evaluate({"N": [10], "no": [-2]})["y"].item() == 8


@pytest.mark.parametrize("name", examples())
def test_each_example_loads_by_name(name):
    assert mlis.load(name).inputs.dimension >= 1


@pytest.mark.parametrize(
    "text",
    [
        "a: &a [*a]",
        "[" * 5000,
        "a: " + "9" * 5000,
        "a: !include other.yaml",
        "a: 1\n---\nb: 2",
        "? [1]\n: 2",
        "a: \x00",
        "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
    ],
    ids=["cycle", "deep", "digits", "tag", "two documents", "list as key", "control", "aliases"],
)
def test_a_strange_document_is_refused_with_its_line(text, monkeypatch):
    monkeypatch.setattr("mlis.config.document.MAX_VALUES", 1000)
    with pytest.raises(mlis.InputError, match=r"^f\.yaml, line \d+: "):
        parse_document(text, "f.yaml")


@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.sampled_from([*"{}[]:,-&*!|>'\"#%?\n\\ 0", ""])), max_size=3))
def test_any_slip_of_the_keyboard_gives_a_problem_or_a_located_error(tmp_path, slips):
    text = TEXT
    for place, key in slips:
        text = text[:place] + key + text[place + 1 :]
    (tmp_path / "f.yaml").write_text(text)
    try:
        assert mlis.load(tmp_path / "f.yaml").event.text
    except mlis.InputError as error:
        assert "f.yaml" in str(error)


@pytest.mark.parametrize(
    ("argument", "path", "value"),
    [
        ("inputs.N.std=2e0", ("inputs", "N", "std"), 2),
        ("constants.null.0=7", ("constants", "null"), [7, 2]),
        ("constants.null=[3, 4]", ("constants", "null"), [3, 4]),
        ("event=[y, N][0] >= 1", ("event",), "[y, N][0] >= 1"),
        ("method.epochs=3", ("method",), {"name": "auto", "epochs": 3}),
        ("inputs.N.std=", ("inputs", "N"), {"dist": "Normal", "mean": 10}),
    ],
)
def test_an_override_changes_one_key(argument, path, value):
    document = parse_document(TEXT, "f.yaml")
    apply_override(document, argument)
    found = document.content
    for key in path:
        found = found[key]
    assert found == value


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "result.json"
    write_atomically(path, b"old")
    with pytest.raises(TypeError):
        write_atomically(path, "not bytes")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("result.json", b"old")]
    assert [keep_earlier(path).name for _ in range(2)] == ["result.1.json", "result.2.json"]
