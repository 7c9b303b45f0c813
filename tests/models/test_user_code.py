"""A user's function: its identity, its precision, and what loading it leaves behind."""

import copy
import functools
import sys

import numpy as np
import pytest
import torch
from torch import nn

import mlis

V = torch.tensor([[1.0, 0.1], [0.3, 1.0], [2.0, -2.0]], dtype=torch.float64)
LEVEL = 1.0


def problem(model, folder="."):
    return mlis.Problem(inputs={"v": mlis.Normal(mean=[0, 0], std=1)}, model=model, event="y > 0", folder=folder)


def identity(function):
    return problem(function).model.identity


def network(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 4), *layers, nn.Tanh(), nn.Linear(4, 1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda net: net,
        lambda net: lambda v: net(v),
        lambda net: lambda v: net(v @ torch.eye(2, dtype=torch.float64)),
        lambda net: {"python": net, "batched": False},
        lambda net: (lambda scripted: lambda v: scripted(v))(torch.jit.script(net)),
    ],
)
def test_a_float32_network_runs_with_gradients_and_is_left_as_it_was(wrap):
    net, v = network(), V.clone().requires_grad_()
    found, expected = problem(wrap(net)).evaluate({"v": v})["y"], copy.deepcopy(net).double()(v)[:, 0]
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), v) for y in (found, expected)), rtol=0, atol=1e-6)
    assert all(p.dtype == torch.float32 and p.grad is None and p.requires_grad for p in net.parameters())


def test_a_network_in_training_mode_is_run_at_rest_or_refused():
    net = network(nn.BatchNorm1d(4), nn.Dropout())
    found = problem(net).evaluate({"v": V})["y"]
    with pytest.raises(mlis.InputError, match="eval"):
        problem(lambda v: net(v))
    assert net.training and not net[1].running_mean.any()
    torch.testing.assert_close(found, net.eval().double()(V)[:, 0])


def test_the_identity_of_a_file_follows_its_code_and_its_neighbours_but_not_its_comments(tmp_path):
    def loaded(gain="2", offset="1", remark=""):
        (tmp_path / "model.py").write_text(f"import part\nK = {gain}{remark}\ndef f(v): return K*v[:, 0] + part.B")
        (tmp_path / "part.py").write_text(f"B = {offset}")
        return problem({"python": "model.py:f"}, tmp_path).model

    models = [loaded(), loaded(remark="  # gain\n"), loaded(gain="3"), loaded(offset="10")]
    assert len({model.fingerprint for model in models}) == 1
    assert [model.identity == models[0].identity for model in models] == [True, True, False, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda v: k * v,
        lambda k: lambda v, gain=k: gain * v,
        lambda k: functools.partial(lambda v, gain: gain * v, gain=k),
        lambda k: (lambda weights: lambda v: v @ weights)(np.array([k, 1])),
        lambda k: (lambda helper: lambda v: helper(v))(lambda v: k * v),
        lambda k: nn.PReLU(init=k),
    ],
)
def test_the_identity_of_a_function_follows_the_floats_that_it_reads(make):
    assert identity(make(2.0)) == identity(make(2.0)) != identity(make(3.0))


def test_the_identity_follows_globals_but_not_a_function_s_bookkeeping(monkeypatch):
    calls, seconds = [], 0.0

    def logged(v):
        nonlocal seconds
        calls.append(1.0)
        seconds += 1.0
        return v[:, 0] - LEVEL

    before = identity(logged)
    logged(V)
    assert identity(logged) == before
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert identity(logged) != before
    assert identity(lambda v: v + 1) != identity(lambda v: v - 1)


def test_loading_a_file_leaves_nothing_behind_so_each_problem_has_its_own_neighbours(tmp_path):
    path, problems = list(sys.path), []
    for gain in (2, 3):
        (folder := tmp_path / str(gain) / "kit").mkdir(parents=True)
        (folder / "gains.py").write_text(f"GAIN = {gain}")
        (folder.parent / "model.py").write_text("def f(v):\n    from kit.gains import GAIN\n    return GAIN * v[:, 0]")
        problems.append(problem({"python": "model.py:f"}, folder.parent))
    assert [each.evaluate({"v": V})["y"][0].item() for each in problems * 2] == [2, 3, 2, 3]
    assert sys.path == path
    assert not [name for name in sys.modules if name.startswith(("mlis_model_", "kit.")) or name == "kit"]
