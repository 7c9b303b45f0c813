"""Which samples an event counts, and the score that it gives them."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mlis

GRID = list(itertools.product([-math.inf, -1.0, 0.0, 0.5, 1.0, 2.0, math.inf], repeat=2))


def problem(event):
    inputs = {name: mlis.Normal(mean=0, std=1) for name in "ab"}
    return mlis.Problem(inputs=inputs, model={"expression": {"y": "a", "z": "b"}}, event=event, constants={"k": 2})


def judge(event, points):
    return problem(event).run(dict(zip("ab", torch.tensor(points, dtype=torch.float64).T, strict=True)))[1]


clauses = st.builds(
    "{} {} {}".format,
    st.sampled_from(["y", "z", "abs(y)", "0 < y", "b"]),
    st.sampled_from(["<", "<=", ">", ">=", "==", "!="]),
    st.sampled_from(["0", "1", "k"]),
)
events = st.recursive(
    clauses,
    lambda parts: st.builds(str.format, st.sampled_from(["({} and {})", "({} or {})", "(not {})"]), parts, parts),
    max_leaves=5,
)


@given(events)
def test_an_event_holds_where_python_says_so_and_the_score_s_sign_agrees(event):
    verdict = judge(event, GRID)
    assert verdict.in_event.tolist() == [eval(event, {"y": y, "z": z, "b": z, "k": 2}) for y, z in GRID]
    assert not verdict.crashed.any()
    score = problem(event).event.score(verdict.margins)
    assert (score[verdict.in_event] >= 0).all()
    assert (score[~verdict.in_event] <= 0).all()


@pytest.mark.parametrize(("event", "tie"), [("y <= 1", True), ("y < 1", False), ("not y < 1", True), ("1 < y", False)])
def test_ties(event, tie):
    assert judge(event, [(1, 0)]).in_event.item() is tie


@pytest.mark.parametrize("event", ["y > 0", "not y > 0", "y != 0", "y > 0 or z > 0", "where(y > 0, 1, 0) > 0"])
def test_an_output_that_is_nan_is_a_crash_whatever_the_event(event):
    verdict = judge(event, [(math.nan, 1)])
    assert (verdict.crashed.item(), verdict.in_event.item()) == (True, False)


@pytest.mark.parametrize(
    ("event", "fails", "crashed"),
    [("log(y) > 0", False, True), ("y > 0 and log(y) > 0", False, False), ("y < 0 or log(y) > 0", True, False)],
)
def test_an_undefined_clause_is_a_crash_only_if_it_matters(event, fails, crashed):
    verdict = judge(event, [(-1, 0)])
    assert (verdict.in_event.item(), verdict.crashed.item()) == (fails, crashed)


@pytest.mark.parametrize(
    ("event", "expected"),
    [("y >= 3", (3, 1)), ("2*k > y", (4, -1)), ("not y > -1", (-1, -1)), ("y > z", None), ("0 < y < 1", None)],
)
def test_a_single_comparison_with_a_level_is_a_threshold(event, expected):
    threshold = problem(event).event.threshold
    assert (threshold and (threshold.level, threshold.sign)) == expected


def test_the_fingerprint_ignores_only_the_level():
    same, *others = (problem(event).event.fingerprint for event in ("y >= 3", "4 <= y", "y <= 3", "z >= 3"))
    assert [other == same for other in others] == [True, False, False]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("y", "not a comparison"),
        ("k > 1", "no output and no input"),
        ("w > 1", "unknown name 'w'"),
        ("[y, z] > 1", "compares a vector of 2"),
        ("peak(y) > 1", "needs a model with time"),
        pytest.param(" or ".join(f"y > {i}" for i in range(3000)), "more than 200 clauses", id="many"),
    ],
)
def test_a_faulty_event_is_refused(event, message):
    with pytest.raises(mlis.InputError, match=f"^event: .*{message}"):
        problem(event)


@pytest.mark.parametrize("values", [["1"], [None], [1j], torch.tensor([1j]), [[1], [1, 2]]])
def test_values_that_are_no_real_numbers_are_refused(values):
    with pytest.raises(mlis.InputError, match="'a' must be an array of real numbers"):
        problem("y > 0").evaluate({"a": values, "b": [1]})
    with pytest.raises(mlis.InputError, match="under its name: a, b"):
        problem("y > 0").evaluate(values)


def test_names_that_differ_only_in_case_are_both_listed():
    with pytest.raises(mlis.InputError, match="Known here: R, r"):
        mlis.Problem(inputs=dict.fromkeys("Rr", mlis.Normal(mean=0, std=1)), model="w", event="y > 0")
