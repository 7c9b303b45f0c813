import pytest
import torch

import mlis


class Ode:
    """An ODE whose inputs are given outright, as a list with one entry for each sample."""

    def __init__(self, equations, quantity, inputs, *, horizon, constants=None, event=None, **model):
        if isinstance(equations, dict):
            equations = {name: {"start": start, "rate": rate} for name, (start, rate) in equations.items()}
        self.inputs = {name: torch.as_tensor(values, dtype=torch.float64) for name, values in inputs.items()}
        self.quantity = quantity
        self.problem = mlis.Problem(
            inputs={
                name: {"dist": "normal", "mean": 0, "std": 1} | ({"size": values.shape[1]} if values.dim() > 1 else {})
                for name, values in self.inputs.items()
            },
            constants=constants,
            model={"ode": equations, "horizon": horizon, **model},
            event=event or f"{quantity} >= 1",
        )

    def values(self, inputs=None):
        return self.problem.evaluate(inputs or self.inputs)[self.quantity]

    def verdict(self):
        return self.problem.run(self.inputs)[1]


@pytest.fixture(scope="session")
def build_ode():
    return Ode


@pytest.fixture(params=["auto", "torchdiffeq"])
def ode(request):
    """Builds the ODE on each solver in turn."""
    return lambda *args, **settings: Ode(*args, solver=request.param, **settings)
