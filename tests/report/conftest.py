import base64
import re

import numpy as np
import pytest

from mlis.report.details import Details, Limit
from mlis.result import Result


@pytest.fixture(autouse=True)
def every_plot_is_drawn(caplog):
    """A plot that fails only logs a warning, which must not pass unnoticed here."""
    yield
    faults = [record.getMessage() for record in caplog.get_records("call") if record.name.startswith("mlis.")]
    assert not [fault for fault in faults if "on purpose" not in fault]


@pytest.fixture(scope="session")
def make_result():
    def make(probability=3.27e-5, **changes):
        fields = {
            "probability": probability,
            "log10_probability": float(np.log10(probability)) if probability else None,
            "interval": (0.9 * probability, min(1.1 * probability, 1)),
            "level": 0.95,
            "relative_error": 0.05,
            "status": "ok",
            "kind": "estimate",
            "method": "auto",
            "reliability_index": 3.99,
            "model_runs": {"total": 2000, "training": 400, "gradient": 0, "crashed": 0, "rounds": 6},
            "seed": 0,
            "seconds": 2.5,
        }
        return Result(**fields | changes)

    return make


@pytest.fixture(scope="session")
def full_result(make_result):
    """A result with data for every section, whose inputs have these names."""

    def make(probability=3.27e-5, names=("load", "strength", "span"), text="peak(x) >= 17", **changes):
        rng, steps = np.random.default_rng(0), np.arange(1.0, 9)
        falling = probability ** np.linspace(0.1, 1, 8)
        failures = {"weight": np.full(40, probability / 40)}
        failures |= {f"input_{name}": rng.normal(4 / (1 + k), 1, 40) for k, name in enumerate(names)}
        factors = {"probability": 1, "lower": 0.9, "upper": 1.1}
        series = {f"estimate/{key}": np.c_[250 * steps, np.full(8, probability * by)] for key, by in factors.items()}
        details = Details(
            recipe={"event": text, "problem": f"event: {text}", "command": ["mlis", text], "budget": 2000},
            limit=Limit(text, 17.0, 1, text),
            horizon=10.0,
            series=series | {"loss/training": np.c_[steps, 1 / steps], "rounds/level": np.c_[steps, 9 + steps]},
            ordinary={name: rng.normal(size=50) for name in names},
            failures=failures,
            worst_paths=np.sin(np.linspace(0, 3, 20)) * np.array([[3], [2]]) - 1.5,
        )
        point = dict.fromkeys(names, 1.5)
        fields = {
            "design_point": point,
            "importance": dict.fromkeys(names, 1 / len(names)),
            "modes": [{"share": 0.7, "point": point}, {"share": 0.3, "point": dict.fromkeys(names, -1.5)}],
            "curve": {"threshold": list(9 + steps)} | {key: list(falling * by) for key, by in factors.items()},
            "diagnostics": {"pareto_k": 0.3, text: text},
            "details": details,
        }
        return make_result(probability, **fields | changes)

    return make


@pytest.fixture(scope="session")
def images():
    return lambda page: [base64.b64decode(image).decode() for image in re.findall(r';base64,([^"]+)"', page)]
