"""The Gaussian process of the output, or of its logarithm, over standard normal space."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import spatial

from mlis.learning.kriging import Kernel, Posterior
from mlis.methods.density.design import Design
from mlis.methods.density.readings import Readings

_FITTED_RUNS = 256
"""The kernel is fitted to at most this many runs. Predictions use them all."""
_CLEAR_LEAD = 40.0
"""In log-likelihood. A scale that has lost by this much is not fitted again."""


@dataclass(frozen=True)
class Scale:
    """From outputs to the process's standardised values, which are called levels."""

    logarithm: bool
    centre: float
    spread: float

    @classmethod
    def of(cls, outputs: np.ndarray, logarithm: bool) -> Self:
        values = np.log(outputs) if logarithm else outputs
        size = np.abs(values).max()  # squares of the values themselves could overflow
        return cls(logarithm, float(size * (values / size).mean()), float(size * (values / size).std()))

    def levels(self, outputs: np.ndarray) -> np.ndarray:
        return ((np.log(outputs) if self.logarithm else outputs) - self.centre) / self.spread

    def outputs(self, levels: np.ndarray) -> np.ndarray:
        values = self.centre + self.spread * levels
        return np.exp(values.clip(-690, 690)) if self.logarithm else values

    def slopes(self, levels: np.ndarray) -> np.ndarray:
        """Of the output over the level."""
        return self.spread * (self.outputs(levels) if self.logarithm else np.ones_like(levels))

    def log_jacobian(self, outputs: np.ndarray) -> float:
        return -len(outputs) * math.log(self.spread) - (float(np.log(outputs).sum()) if self.logarithm else 0)


@dataclass(frozen=True)
class Fit:
    """What training finds, and all that one round hands to the next."""

    kernel: Kernel
    scale: Scale
    runs: int
    loss: float
    lead: float
    """Over the other scale, when the two were last compared."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        scale = self.scale
        numbers = np.array([scale.logarithm, scale.centre, scale.spread, self.runs, self.loss, self.lead])
        return self.kernel.to_arrays() | {"fit": numbers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        logarithm, centre, spread, runs, loss, lead = arrays["fit"].tolist()
        return cls(Kernel.from_arrays(arrays), Scale(bool(logarithm), centre, spread), int(runs), loss, lead)

    def is_stale(self, values: np.ndarray) -> bool:
        """Whether the runs have grown by a quarter, or one of them lies far outside the scale."""
        if len(values) >= 1.25 * self.runs or (self.scale.logarithm and values.min() <= 0):
            return True
        return bool(np.abs(self.scale.levels(values)).max() > 2 * math.sqrt(self.runs))


def train(
    design: Design,
    readings: Readings,
    logarithm: bool | None,
    last: Fit | None,
    rng: np.random.Generator,
    device: torch.device,
) -> Fit:
    """With `logarithm` None, a positive output takes the scale on which its runs are the more probable."""
    from mlis.learning.gaussian_process import fit_kernel, untrained_kernel  # imports Lightning, which is slow

    values = design.values
    rows = rng.permutation(len(values))[:_FITTED_RUNS]
    places, fresh = readings(design.points[design.usable][rows]), untrained_kernel(design.points.shape[1])
    if values.min() <= 0 or logarithm is not None:
        choices = [bool(logarithm and values.min() > 0)]
    else:
        choices = [last.scale.logarithm] if last and last.lead > _CLEAR_LEAD else [False, True]
    found = []
    for scale in (Scale.of(values, choice) for choice in choices):
        start = last.kernel if last and last.scale.logarithm == scale.logarithm else fresh
        kernel, loss = fit_kernel(start, places, scale.levels(values[rows]), rng, device)
        found.append((loss - scale.log_jacobian(values[rows]), loss / len(rows), kernel, scale))
    found.sort(key=lambda each: each[0])
    lead = found[1][0] - found[0][0] if len(found) > 1 else last.lead if last else 0.0
    _, loss, kernel, scale = found[0]
    return Fit(kernel, scale, len(values), loss, lead)


class Emulator:
    """Predicts levels at points of standard normal space."""

    def __init__(self, design: Design, readings: Readings, fit: Fit) -> None:
        self.design, self.readings, self.kernel, self.scale = design, readings, fit.kernel, fit.scale
        self.dimension = design.points.shape[1]
        self.levels = fit.scale.levels(design.values)
        self.posterior = Posterior(fit.kernel, self.place(design.points[design.usable]), self.levels)
        self.surprises = self.posterior.surprises()
        runs = self.posterior.x / self.kernel.lengths
        self._spacing = np.median(spatial.KDTree(runs).query(runs, 2)[0][:, 1]) ** 2 + 1e-12

    def misfit(self, x: np.ndarray) -> np.ndarray:
        """The factor by which the process's variance has been too small near each place.

        One kernel serves the whole space, so it is too sure where the model bends sharply, and too wary elsewhere.
        """
        runs = self.posterior.x / self.kernel.lengths
        factors = []
        for part in np.array_split(x / self.kernel.lengths, 1 + len(x) * len(runs) // 2**16):
            squares = spatial.distance.cdist(part, runs, "sqeuclidean")
            weights = 1 / (squares + self._spacing)
            weights *= weights * weights
            factors.append(weights @ self.surprises**2 / weights.sum(1))
        return np.concatenate(factors)

    def place(self, points: np.ndarray) -> np.ndarray:
        return self.kernel.place(self.readings(points))

    def mean(self, points: np.ndarray) -> np.ndarray:
        return self.posterior.mean(self.place(points))

    def bounded(self, levels: np.ndarray) -> np.ndarray:
        """Cut off at the least or the largest output if that repeats, as it does where a model clips its output."""
        repeats, values = self.design.repeats(), self.design.values
        low = self.levels.min() if values.min() in repeats else -np.inf
        return levels.clip(low, self.levels.max() if values.max() in repeats else np.inf)

    def gradients(self, points: np.ndarray, step: float = 0.5) -> np.ndarray:
        """By differences wide enough to feel a discrete input."""
        shifts = step * np.eye(self.dimension)
        around = (points[:, None, None] + np.stack([shifts, -shifts])).reshape(-1, self.dimension)
        means = self.mean(around).reshape(len(points), 2, self.dimension)
        return (means[:, 0] - means[:, 1]) / (2 * step)
