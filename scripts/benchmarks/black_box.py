"""A case whose model gives values alone, as somebody else's solver would."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from study import Case

import mlis


class BlackBox:
    """Takes and gives NumPy arrays. The case's output is `g`."""

    def __init__(self, case: Case) -> None:
        self._content = case.content

    @cached_property
    def _problem(self) -> mlis.Problem:
        return mlis.load(self._content)

    def __call__(self, **inputs: object) -> dict[str, np.ndarray]:
        return {"g": self._problem.evaluate(inputs)["g"].numpy()}


def as_black_box(case: Case) -> Case:
    model = {"python": BlackBox(case), "arrays": "numpy"}
    return replace(case, content={"inputs": case.content["inputs"], "model": model, "event": "g <= 0"})
