"""A polyharmonic spline with a quadratic trend, for up to a few dozen inputs. Leave-one-out errors choose its form."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mlis.numerics.weights import resample
from mlis.surrogates.surrogate import Data, Transform, gradients, squared_distances

_NEIGHBOURS = 6
_BLOCK = 64
"""Points predicted at a time: their distances to all the centres then stay in the cache."""
_EXACT = 1e-6
_ROUGH = 0.03


@dataclass(frozen=True)
class Form:
    power: int = 3
    """The kernel is ± rᵖ."""
    knee: float = np.inf
    """Values beyond this are compressed by asinh."""
    stretch: float = 0
    """How far distances follow the directions in which the values change."""
    smoothing: float = 0
    physical: bool = False
    """The trend is in the inputs' own units, not in standard normal space."""


_CHOICES: dict[str, tuple[Any, ...]] = {
    "power": (1, 3, 5),
    "knee": (np.inf, 1, 0.1),
    "stretch": (0, 0.25, 0.5),
    "smoothing": (0, 0.1, 3, 100),
    "physical": (False, True),
}
_AGENDA = (
    ("physical", "knee", "power"),
    ("physical", "stretch", "knee", "power", "smoothing"),
    ("stretch", "knee"),
    ("power", "smoothing"),
    ("stretch",),
)
"""What each round tries to change. Fits cost the cube of the points, so the late rounds keep their form."""


class Spline:
    def __init__(self, data: Data, form: Form, activity: np.ndarray, physical: Transform | None) -> None:
        self.form, self._physical = form, physical if form.physical else None
        count, dimension = data.points.shape
        self.directions, self.hints = np.eye(dimension), np.empty((0, dimension))
        strengths, axes = np.linalg.eigh(activity)
        self.metric = axes * (strengths.clip(min=0) / strengths[-1] + 1e-3) ** form.stretch / 4
        self._centres = data.points @ self.metric
        full = (dimension + 1) * (dimension + 2) / 2 <= min(count / 1.5, 100)
        self._pairs = np.triu_indices(dimension) if full else np.diag_indices(dimension * (count > 3 * dimension))
        targets, trend = self._compressed(data.values), self._trend(data.points)

        squares = squared_distances(self._centres, self._centres)
        np.fill_diagonal(squares, 0)
        system = np.block([[self._kernel(squares), trend], [trend.T, -1e-12 * np.eye(trend.shape[1])]])
        np.fill_diagonal(squares, np.inf)
        system[np.diag_indices(count)] += form.smoothing * np.median(squares.min(1)) ** (form.power / 2) + 1e-11
        with warnings.catch_warnings(action="ignore"):  # a singular system shows in its leave-one-out errors
            factors = linalg.lu_factor(system, overwrite_a=True, check_finite=False)
        self._coefficients = linalg.lu_solve(factors, np.pad(targets, (0, trend.shape[1])), check_finite=False)
        inverse = linalg.lapack.dgetri(*factors, lwork=64 * len(system), overwrite_lu=True)[0]
        misses = self._coefficients[:count] / inverse.diagonal()[:count]  # Rippa's formula

        # Judged on a scale that is fine near the boundary and coarse far from it.
        guesses = (
            targets - misses
            if np.isinf(form.knee)
            else form.knee * np.sinh(((targets - misses) / form.knee).clip(-50, 50))
        )
        gaps = np.abs(np.arcsinh(10 * guesses) - np.arcsinh(10 * data.values))
        self.error = float(np.nan_to_num(np.average(gaps, weights=data.weights), nan=np.inf))
        self._misses, self._squares = misses, squares

    @property
    def description(self) -> str:
        return f"a spline (r^{self.form.power})"

    def finished(self) -> "Spline":
        """Work out the size of the error about each centre, which only the chosen form needs."""
        near = np.argpartition(self._squares, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        misses = np.square(self._misses)
        self._local_errors = np.sqrt((misses[near].sum(1) + 2 * misses) / (_NEIGHBOURS + 2)) + 1e-9
        self._spacings = np.sqrt(np.sort(np.take_along_axis(self._squares, near, 1))[:, :3].mean(1)) + 1e-9
        del self._squares
        return self

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, places = len(self._centres), points @ self.metric
        values, nearest = self._trend(points) @ self._coefficients[count:], np.empty(len(points), dtype=int)
        # With two more columns, one product gives the squared distances.
        left = np.column_stack([places, np.ones(len(places)), np.square(places).sum(1) + 1e-12])
        right = np.vstack([-2 * self._centres.T, np.square(self._centres).sum(1), np.ones(count)])
        for first in range(0, len(points), _BLOCK):
            block = slice(first, first + _BLOCK)
            squares = left[block] @ right
            nearest[block] = squares.argmin(1)
            values[block] += self._kernel(squares) @ self._coefficients[:count]
        remoteness = np.linalg.norm(places - self._centres[nearest], axis=1) / self._spacings[nearest]
        return values, self._local_errors[nearest] * np.maximum(remoteness, 1 if self.form.smoothing > 1 else 0.3)

    def _compressed(self, values: np.ndarray) -> np.ndarray:
        return values if np.isinf(self.form.knee) else self.form.knee * np.arcsinh(values / self.form.knee)

    def _kernel(self, squares: np.ndarray) -> np.ndarray:
        values = np.sqrt(np.abs(squares))
        for _ in range(self.form.power // 2):
            values *= squares
        return values if self.form.power == 3 else np.negative(values, out=values)

    def _trend(self, points: np.ndarray) -> np.ndarray:
        scaled = (points if self._physical is None else self._physical(points)) / 4
        return np.column_stack([np.ones(len(points)), scaled, scaled[:, self._pairs[0]] * scaled[:, self._pairs[1]]])


class SplineLearner:
    """Changes one choice at a time, and keeps what lowers the leave-one-out error."""

    def __init__(self, physical: Transform | None) -> None:
        self._physical = physical
        self._last: Spline | None = None
        self._agenda = iter(_AGENDA)

    def fit(self, data: Data, rng: np.random.Generator) -> Spline:
        data = dataclasses.replace(data, weights=data.weights / (1 + np.square(data.values)))
        activity = np.eye(data.points.shape[1])
        if self._last is not None:
            slopes = gradients(self._last, data.points[resample(data.weights / data.weights.sum(), 100, rng)])[1]
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
            activity = np.nan_to_num(slopes.T @ slopes) + 1e-12 * activity

        def better(best: Spline, form: Form) -> Spline:
            if best.error < _EXACT or (form.physical and self._physical is None):
                return best
            return min(best, Spline(data, form, activity, self._physical), key=lambda spline: spline.error)

        best = Spline(data, self._last.form if self._last else Form(), activity, self._physical)
        agenda = next(self._agenda, ())
        if not agenda and self._last is not None and best.error > 2 * self._last.error:  # the form has stopped fitting
            agenda = ("physical", "power", "smoothing")
        for name in agenda:
            form, options = best.form, _CHOICES[name]
            place = options.index(getattr(form, name))
            for option in (*options[max(place - 1, 0) : place], *options[place + 1 : place + 2]):
                best = better(best, dataclasses.replace(form, **{name: option}))
        if agenda[:1] == ("stretch",) and best.error > _ROUGH:  # a noisy model may want the trend alone
            best = better(best, Form(smoothing=100, physical=best.form.physical))
        self._last = best.finished()
        return best
