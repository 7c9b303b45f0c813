"""Templates that go to a solver, and the outputs that come back."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlis
from mlis.outside.readout import read_outputs
from mlis.outside.tasks import CrashError
from mlis.outside.template import FileTemplate, Template

VALUES = {"x": np.arange(11) / 7, "x1": np.array(3.0), "A": np.array([[1.0, 2.0], [3.0, 4.0]]), "é": np.array(0.5)}
SHAPES = {name: value.shape for name, value in VALUES.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{x[1]}} {{x[10]}} {{x1}}", f"{1 / 7!r} {10 / 7!r} 3.0"),
        ("{{x[2]:.6e}}|{{ x1:8.2f }}|{{x1:3d}}", "2.857143e-01|    3.00|  3"),
        ("{{A[1, 0]}} {{A[0][1]}} {{A[1]:.0f}} {{x[-11]}} {{é}}", "3.0 2.0 3 4 0.0 0.5"),
        ('{"a": {{x1}}} {{{x1}}} {{1, 2}, {3, 4}} $x1', '{"a": 3.0} {3.0} {{1, 2}, {3, 4}} $x1'),
    ],
)
def test_tokens_become_values(text, expected):
    assert Template(text, SHAPES).filled(VALUES) == expected


@pytest.mark.parametrize(
    ("token", "message"),
    [
        ("{{X1}}", r"deck, line 2: the token \{\{X1\}\} is unknown.*Did you mean 'x1'"),
        ("{{x[11]}}", "from 0 to 10"),
        ("{{x1[0]}}", "too many indices"),
        ("{{x1:%e}}", "unknown format"),
        ("{{x1:99999999f}}", "unknown format"),
        ("{{2*x1}} {{x1*2}}", "is not a name"),
        ("{{x1} ", "not closed"),
    ],
)
def test_a_bad_token_is_named_with_its_line(token, message):
    with pytest.raises(mlis.InputError, match=message):
        Template(f"title\n{token}\n", SHAPES, "deck")


def test_a_whole_number_format_does_not_round():
    with pytest.raises(CrashError, match="whole number"):
        Template("{{é:d}}", SHAPES).filled(VALUES)


@given(st.binary(), st.binary())
def test_the_other_bytes_of_a_template_are_kept(before, after):
    before, after = b"*" + before.replace(b"{", b""), after.replace(b"{", b"")
    assert FileTemplate(before + b"{{x1}}" + after, SHAPES, "deck", 0).content(VALUES) == before + b"3.0" + after


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_template_keeps_its_encoding_and_line_ends(encoding):
    template = FileTemplate("µ = {{x1}}\r\n".encode(encoding), SHAPES, "deck", 0)
    assert template.content(VALUES) == "µ = 3.0\r\n".encode(encoding)


@given(st.floats(allow_nan=False))
def test_a_value_survives_the_round_trip_to_the_last_bit(value):
    text = Template("y = {{x1}}", SHAPES).filled({"x1": np.array(value)})
    assert read_outputs(text.encode(), ["y"], "it")["y"] == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"y": 1.5, "note": "ok", "mesh": {"y": 3}}', 1.5),
        ('solver 2.1\r\n{\r\n "y": [1, 2]\r\n}\r\ndone\r\n', [1, 2]),
        ('{"y": 1}\n{"y": [2]}\n', 2),
        ("step 1\r\n y = 9\r\nxy = 3\r\n y = -1.0D+03\r\nend", -1000),
        ("y=1.5-120", 1.5e-120),
        ("y = −2.5 mm  # tip", -2.5),
        ("y = 2.5 [MPa]", 2.5),
        ("y = 1 2 3", [1, 2, 3]),
        ("y = [1, 2];", [1, 2]),
        ("y = Infinity", math.inf),
        ("  .5E1\r\n", 5),
        ("iterations = 12\nconverged\n0.25\n", 0.25),
    ],
)
def test_outputs_are_read_as_solvers_write_them(text, expected, encoding):
    assert read_outputs(text.encode(encoding), ["y"], "it")["y"].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "is empty"),
        ("y = 1\ny = *******", r"as '\*+'"),
        ("y = 1,5", "'1,5', which is not a number"),
        ("y = 1.5e", "not a number"),
        ("y = 1.5 E+03", "not a number"),
        ("y = 1.5 x 10^3", "not a number"),
        ("y = NaN", "gives NaN"),
        ('{"y": null}', "gives NaN"),
        ('{"y": {"mean": 1}}', "not a number"),
        ('{"y": 1.2', "no JSON object"),
        ('{"Y": 1}', "Did you mean 'Y'"),
        ("1\n2\n", "single number"),
    ],
)
def test_an_unclear_output_is_never_guessed(text, message):
    with pytest.raises(CrashError, match=message):
        read_outputs(text.encode(), ["y"], "it")


@given(st.text('{}[]":,= \n0123456789.eDy-+#nul'))
def test_any_output_is_read_or_is_a_crash(text):
    try:
        assert not np.isnan(read_outputs(text.encode(), ["y"], "it")["y"]).any()
    except CrashError as error:
        assert str(error).startswith("it ")
