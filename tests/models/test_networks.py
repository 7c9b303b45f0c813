"""A torch module as an ODE's right-hand side or a chain's step."""

import copy
import functools
import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from torch import nn

import mlis
from mlis.models.process import NOISE

START = torch.tensor([[1.0, 0.5], [0.2, -1.5]], dtype=torch.float64)


class Field(nn.Module):
    """As people write them: float32, in training mode, with a tensor that is not registered and a counter."""

    def __init__(self, *extra):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), *extra, nn.Linear(4, 2))
        for number, parameter in enumerate(self.parameters()):
            parameter.data = (torch.arange(parameter.numel()) + number).sin().reshape(parameter.shape)
        self.matrix = torch.tensor([[-0.5, 1.0], [-1.0, -0.25]])
        self.gain, self.calls = 0.5, 0

    def forward(self, t, x):
        self.calls += 1
        return self.gain * self.layers(x) + x @ self.matrix

    def step(self, i, x, z):
        return x + 0.1 * self(i, x) + z


def exact(field):
    twin = copy.deepcopy(field).double().eval().requires_grad_(False)
    twin.matrix = twin.matrix.double()
    return twin


def ode(rate, **settings):
    model = {"ode": rate, "start": "x0", "horizon": 1, **settings}
    return mlis.Problem(inputs={"x0": mlis.Normal(mean=0, std=1, size=2)}, model=model, event="final(x[0]) > 3")


def by_scipy(twin, start):
    def rate(t, x):
        return twin(t, torch.tensor(x)[None])[0].numpy()

    return solve_ivp(rate, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-12).y[0, -1]


def snapshot(field):
    tensors = [
        (p.dtype, p.requires_grad, getattr(p, "grad", None), p.tolist())
        for p in field.state_dict(keep_vars=True).values()
    ]
    return tensors, [layer.training for layer in field.modules()], field.matrix.dtype, torch.get_rng_state().tolist()


@pytest.mark.parametrize(
    ("extra", "wrap", "compiles"),
    [
        ([nn.Dropout()], lambda field: field, True),
        ([nn.BatchNorm1d(4)], lambda field: field.forward, False),
        ([], lambda field: lambda t, x: field(t, x), True),
        ([], lambda field: lambda t, x: field(t, x.float()).to(torch.float32), True),
    ],
    ids=["module", "method", "closure", "casts"],
)
def test_a_float32_module_is_solved_and_differentiated_and_left_alone(extra, wrap, compiles, caplog):
    field = Field(*extra)
    before, twin, problem = snapshot(field), exact(field), ode(wrap(field))
    expected = [by_scipy(twin, start) for start in START.numpy()]
    assert_allclose(problem.evaluate({"x0": START})["final(x[0])"], expected, rtol=1e-5)
    assert bool(caplog.records) != compiles

    start = START[:1].clone().requires_grad_()
    problem.evaluate({"x0": start})["final(x[0])"].sum().backward()
    ends = [[by_scipy(twin, START[0].numpy() + sign * step) for sign in (-1, 1)] for step in 1e-4 * np.eye(2)]
    assert_allclose(start.grad[0], np.diff(ends)[:, 0] / 2e-4, rtol=1e-4)
    assert problem.model.differentiable
    assert snapshot(field) == before


def test_a_module_steps_a_chain(caplog):
    field = Field(nn.Dropout())
    before, twin = snapshot(field), exact(field)
    problem = mlis.Problem(
        model={"chain": field.step, "start": [1, 0], "noise": 2, "steps": 3}, event="final(x[0]) > 9"
    )
    noise = problem.sample(4, seed=0)[NOISE].requires_grad_()
    state = torch.tensor([1.0, 0.0], dtype=torch.float64).expand(4, 2)
    for normals in noise.split(2, 1):
        state = twin.step(0, state, normals)
    assert_allclose(problem.evaluate({NOISE: noise.detach()})["final(x[0])"], state[:, 0].detach(), rtol=1e-12)
    slopes = [torch.autograd.grad(y.sum(), noise)[0] for y in (*problem.evaluate({NOISE: noise}).values(), state[:, 0])]
    assert_allclose(*slopes, rtol=1e-12)
    assert (snapshot(field), field.calls, caplog.records) == (before, 0, [])


def call(field, t, x):
    return field(t, x)


@pytest.mark.parametrize("attribute", ["fingerprint", "identity"])
@pytest.mark.parametrize(
    "wrap", [lambda field: field, lambda field: lambda t, x: field(t, x), lambda field: functools.partial(call, field)]
)
def test_the_fingerprint_follows_the_weights(wrap, attribute):
    fields = [Field() for _ in range(6)]
    fields[1].double().eval()
    fields[2].layers[0].bias.data[1] += 1e-6
    fields[3].matrix[0, 0] = 0
    fields[4].gain = 0.4
    fields[5].layers[1] = nn.Sigmoid()
    first, same, *others = (getattr(ode(wrap(field)).model, attribute) for field in fields)
    assert first == same
    assert len({first, *others}) == 5


def test_a_module_is_read_when_the_problem_is_made():
    field = Field()
    field.cached = 2 * field.layers[0].bias
    expected, problem = by_scipy(exact(Field()), START[0].numpy()), ode(field, solver="torchdiffeq")
    field.layers[0].bias.data += 1
    field.matrix += 1
    assert problem.evaluate({"x0": START})["final(x[0])"][0].item() == pytest.approx(expected, rel=1e-5)


def test_a_module_in_a_file(tmp_path):
    source = """
import torch
net = torch.nn.Sequential(torch.nn.Linear(1, 1, bias=False), torch.nn.Dropout())
net.load_state_dict(torch.load(__file__.replace(".py", ".pt")))
def rhs(t, x):
    return net(x)
"""
    (tmp_path / "net.py").write_text(source)
    fingerprints = set()
    for weight in (-1.0, 0.5):
        torch.save({"0.weight": torch.tensor([[weight]])}, tmp_path / "net.pt")
        problem = ode(f"{tmp_path}/net.py:rhs", start="x0[0]")
        assert_allclose(problem.evaluate({"x0": START})["final(x[0])"], START[:, 0] * np.exp(weight), rtol=1e-5)
        fingerprints.add(problem.model.fingerprint)
    assert len(fingerprints) == 2


def test_what_cannot_be_run_is_refused():
    field = Field(nn.Dropout())
    with pytest.raises(mlis.InputError, match=r"Dropout is in training mode.*eval\(\)"):
        ode(lambda t, x: field(t, x))
    with pytest.raises(mlis.InputError, match=r"as in rhs\(t, x\)"):
        ode(field.layers)
    field.lock = threading.Lock()
    with pytest.raises(mlis.InputError, match="copying it raised"):
        ode(field)
