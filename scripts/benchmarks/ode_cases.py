"""The ODE problems on which inverse-map is measured."""

import json
from pathlib import Path
from typing import Any

from study import Case

from mlis.config.loader import open_document
from mlis.config.overrides import apply_override

REFERENCES = Path(__file__).with_name("ode_references.json")


def shipped(example: str, truth: float, *overrides: str) -> Case:
    document, path = open_document(example)
    for kind in {"python", "chain"} & set(model := document.content["model"]):
        model[kind] = str(path.parent / model[kind])
    for override in overrides:
        apply_override(document, override)
    return Case(", ".join([example, *overrides]), document.content, truth)


PUBLISHED = [
    shipped("lotka_volterra", 3.2771e-5),
    shipped("lotka_volterra", 4.97561e-13, "event=peak(predator) >= 20"),
    shipped("lotka_volterra_two_mode", 6.34436e-6),
    shipped("lotka_volterra_ring", 9.27324e-6),
    shipped("lorenz96_100", 1.032e-5),
]
HARD = [shipped("lorenz96_100", 1.333e-5, "inputs.offset.std=0.5", "event=peak(x[0]) >= 7")]


def problems(group: str) -> dict[str, Any]:
    """The problems of ode_problems.yaml: `tuning`, on which the settings were chosen, or `held_out`."""
    return open_document(Path(__file__).with_name("ode_problems.yaml"))[0].content[group]


def with_references(group: str) -> list[Case]:
    truths = json.loads(REFERENCES.read_text())
    return [
        Case(name, content, truths[name]["probability"], truths[name]["relative_error"])
        for name, content in problems(group).items()
    ]
