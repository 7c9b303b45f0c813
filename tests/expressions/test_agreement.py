"""Random expressions mean the same to torch, to the unrolled graph, to the kernel and to interval arithmetic."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mlis
from mlis.expressions.graph import FUNCTIONS, apply, var
from mlis.expressions.parser import parse
from mlis.expressions.program import Program
from mlis.expressions.ranges import value_range
from mlis.expressions.scalars import CannotUnrollError, unroll

SHAPES = {"a": (), "b": (), "v": (3,)}
SCOPE = {name: var(name) for name in SHAPES}
RNG = np.random.default_rng(0)
VALUES = {name: torch.tensor(RNG.uniform(-2, 2, (*shape, 9))) for name, shape in SHAPES.items()}

FORMS = [
    *(f"{name}({{}})" for name in sorted(FUNCTIONS)),
    *(f"({{}} {symbol} {{}})" for symbol in "+-*/"),
    *(f"({{}})^{power}" for power in (0, 1, 2, 3, -2, 0.5, -1.5, 0.3)),
    *(f"{name}({{}}, {{}})" for name in ("min", "max", "atan2")),
    *(f"{name}(v*{{}} + [{{}}, a, 1])" for name in ("sum", "mean", "prod", "norm", "min", "max")),
    "abs({})^({})",
    "(-{})",
    "where({} < b or not a <= 0.5, {}, {})",
    "where(a < b and b != 1, {}, {})",
    "(roll(v, 1) @ [{}, {}, b])",
    "(v[::-1]*{})[0]",
]


def combined(parts):
    return st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts)


expressions = combined(st.recursive(st.sampled_from(["a", "b", "v[1]", "1", "2.5"]), combined, max_leaves=6))


def by_torch(node, values=VALUES):
    return Program([node])(values)[0].expand(9).numpy()


def assert_agree(found, expected, text):
    """Products with a constant 0 are dropped when unrolling, so only defined values are compared."""
    defined = np.isfinite(expected)
    assert_allclose(np.asarray(found)[defined], expected[defined], rtol=1e-8, atol=1e-10, err_msg=text)


@settings(max_examples=150)
@given(expressions)
def test_the_unrolled_graph_agrees_with_torch(text):
    root = parse(text, SCOPE)
    [[scalar]] = unroll([root], SHAPES)
    assert_agree(by_torch(scalar), by_torch(root), text)


def by_kernel(texts):
    problem = mlis.Problem(
        inputs={name: mlis.Normal(mean=0, std=1) for name in "ab"} | {"v": mlis.Normal(mean=[0, 0, 0], std=1)},
        model={"ode": {"x": {"start": 0, "rate": 0}}, "horizon": 1},
        event=" or ".join(f"final({text}) > 1" for text in texts),
    )
    outputs, _ = problem.run({name: value.movedim(-1, 0) for name, value in VALUES.items()})
    return [outputs.values[f"final({text})"] for text in texts]


def test_the_kernel_agrees_with_torch_on_every_operation_and_on_nan():
    texts = [form.format("a", "v[2]", "b") for form in FORMS] + ["max(sqrt(a), 0)", "min(0, log(a))", "sign(log(a))"]
    for text, found in zip(texts, by_kernel(texts), strict=True):
        assert_allclose(found, by_torch(parse(text, SCOPE)), rtol=1e-12, err_msg=text)


@settings(max_examples=8)
@given(st.lists(expressions, min_size=8, max_size=8))
def test_the_kernel_agrees_with_torch(texts):
    for text, found in zip(texts, by_kernel(texts), strict=True):
        assert_agree(found, by_torch(parse(text, SCOPE)), text)


@settings(max_examples=150)
@given(expressions, st.floats(0, 1))
def test_a_range_holds_every_value_within_the_bounds(text, share):
    root = parse(text, SCOPE)
    low, high = value_range(root, VALUES, VALUES | {"a": VALUES["a"] + 1})
    value = torch.tensor(by_torch(root, VALUES | {"a": VALUES["a"] + share}))
    assert not ((value < low - 1e-9) | (value > high + 1e-9)).any()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*a - b", (1, np.inf)),
        ("abs(a - 3)", (0, np.inf)),
        ("1/a", (0, 0.5)),
        ("min(a, b)", (2, 3)),
        ("a^2", (4, np.inf)),
        ("(a - 3)^2", (0, np.inf)),
        ("max([a, b])", (3, np.inf)),
        ("sin(a)", (np.nan, np.nan)),
        ("1/(a - 3)", (np.nan, np.nan)),
        ("cos(b - 3)", (1, 1)),
    ],
)
def test_ranges_are_tight_when_one_variable_has_only_a_lower_bound(text, expected):
    lower = {"a": torch.tensor([2.0]).double(), "b": torch.tensor([3.0]).double()}
    assert_allclose(torch.cat(value_range(parse(text, SCOPE), lower, lower | {"a": lower["a"] * np.inf})), expected)


def test_unrolling_shares_equal_work_and_refuses_what_is_too_large():
    [[first], [second]] = unroll([parse("sin(a*b)", SCOPE), parse("sin(1*a*b + 0)", SCOPE)], SHAPES)
    assert first is second
    with pytest.raises(CannotUnrollError, match="operations"):
        unroll([apply("matmul", var("m"), var("m"))], {"m": (80, 80)})
