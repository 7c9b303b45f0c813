"""How the model fails, by the difference estimator: the pool's modes and curve, corrected by the true runs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mlis.estimation.curves import Readings, event_curve, exceeding_scores, unbroken
from mlis.estimation.estimate import Estimate, Mode
from mlis.estimation.failures import failure_samples, sample_size
from mlis.estimation.lobes import find_lobes
from mlis.estimation.modes import Lobe, as_modes, modes_of_runs
from mlis.numerics import intervals
from mlis.numerics.intervals import Reading
from mlis.numerics.reservoir import Reservoir
from mlis.numerics.weights import normalised
from mlis.problem.problem import Problem
from mlis.runs.batch import Runs
from mlis.surrogates.surrogate import Surrogate, predictions

Plan = dict[str, np.ndarray]

_LEVELS = 80
_NEIGHBOURS = 3
_FEWEST_BEYOND = 3
"""Of the picked runs, on each side of a level."""
_FEWEST_EFFECTIVE = 100
_LARGEST_ERROR = 0.5
_LARGEST_CORRECTION = 0.2
"""If the true runs overturn more of the surrogate's failures than this, its modes are not the model's."""


def surveyed(
    surrogate: Surrogate, points: np.ndarray, values: np.ndarray, masses: np.ndarray, picked: np.ndarray, parts: int
) -> Plan:
    """What a plan keeps of its pool, which came in `parts` independent parts. `masses` sum to probabilities."""
    return _levels(values, masses, picked, parts) | _lobes(surrogate, points, values, masses, picked)


def _levels(values: np.ndarray, masses: np.ndarray, picked: np.ndarray, parts: int) -> Plan:
    """The pool's mass above some of the surrogate's values, which are spread over those of the picked runs."""
    ranked = np.sort(values[picked])
    ranks = np.unique((len(ranked) * special.expit(np.linspace(-1, 1, _LEVELS) * math.log(len(ranked)))).astype(int))
    ranks = ranks[(ranks >= _FEWEST_BEYOND) & (ranks <= len(ranked) - _FEWEST_BEYOND)]
    levels = np.unique(ranked[ranks - 1] / 2 + ranked[ranks] / 2)
    cells = np.searchsorted(levels, values, side="right").reshape(parts, -1)

    def above(terms: np.ndarray) -> np.ndarray:
        sums = [np.bincount(*pair, len(levels) + 1) for pair in zip(cells, terms.reshape(parts, -1), strict=True)]
        return np.cumsum(np.array(sums)[:, :0:-1], axis=1)[:, ::-1]

    each = above(masses)
    return {
        "values": values[picked],
        "levels": levels,
        "level_masses": each.sum(0),
        "level_variances": parts * each.var(0, ddof=1),
        "level_squares": above(np.square(masses)).sum(0),
    }


def _lobes(
    surrogate: Surrogate, points: np.ndarray, values: np.ndarray, masses: np.ndarray, picked: np.ndarray
) -> Plan:
    if not len(failing := np.flatnonzero((values >= 0) & (masses > 1e-100))):
        return {}
    some = Reservoir(sample_size(points.shape[1]), points.shape[1])
    some.add(points, values, np.log(masses.clip(min=1e-100)), failing)
    weights = normalised(some.log_weights)
    lobes = find_lobes(some.points, weights)
    labels, places = lobes.of(some.points), []
    for label in range(lobes.count):
        lobe = Lobe(some.points[labels == label], weights[labels == label])
        place = lobe.by_stand_in(lambda points: predictions(surrogate, points)[0]) or lobe.by_failures()
        places.append(np.full((2, points.shape[1]), np.nan) if place is None else np.array(place))
    labels = lobes.of(points) if lobes.count > 1 else np.zeros(len(points), dtype=int)
    return {
        "lobes": labels[picked],
        "lobe_masses": np.bincount(labels[failing], masses[failing], lobes.count),
        "lobe_places": np.array(places),
    }


@dataclass(frozen=True)
class Survey:
    plan: Plan
    runs: Runs

    def described(self, estimate: Estimate, problem: Problem) -> Estimate:
        """The estimate, with its curve, its failure samples and a way to find its modes."""
        estimate.curve = event_curve(problem, unbroken(self.readings()), estimate.reading, estimate.floor)
        estimate.failures = failure_samples(problem.inputs, self.plan["points"], self._log_weights, estimate.reading)
        if estimate.reading.log_probability > -math.inf:
            estimate.find_modes = self._modes
        return estimate

    @property
    def _log_weights(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.plan["stakes"] * self.runs.failed)

    def _modes(self) -> list[Mode]:
        plan = self.plan
        corrections = plan["stakes"] * (self.runs.failed.astype(float) - plan["predicted"])
        if "lobes" not in plan or np.abs(corrections).sum() > _LARGEST_CORRECTION * plan["lobe_masses"].sum():
            return modes_of_runs(plan["points"], exceeding_scores(self.runs), self._log_weights)
        masses = plan["lobe_masses"] + np.bincount(plan["lobes"], corrections, len(plan["lobe_masses"]))
        places = [None if np.isnan(point).any() else (point, direction) for point, direction in plan["lobe_places"]]
        return as_modes(masses.clip(min=0), places)

    def readings(self) -> Readings:
        """The same estimator at other levels, where the surrogate's verdict is whether it passes a value of its own.

        Only the sign of its values is on the score's scale, so each is matched with the score of the same rank.
        """
        plan, scores = self.plan, exceeding_scores(self.runs)
        stakes, values, known = plan["stakes"], plan["values"], np.isfinite(scores)
        if not known.any():
            return {}
        levels = np.interp(plan["levels"], np.sort(values[known]), np.sort(scores[known]))
        corrections = stakes * ((scores >= levels[:, None]).astype(float) - (values >= plan["levels"][:, None]))
        probabilities = plan["level_masses"] + corrections.sum(1)
        # As for the answer itself, the variance allows for one more miss: among the runs next to the level.
        order = np.argsort(values)
        around = np.searchsorted(values[order], plan["levels"])[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
        one_miss = np.square(stakes[order[around.clip(0, len(order) - 1)]]).mean(1)
        variances = plan["level_variances"] + np.square(corrections) @ (1 - plan["chances"]) + one_miss
        unknown, unknown_variance = stakes @ self.runs.unknown, np.square(stakes) @ self.runs.unknown

        def reading(probability: float, variance: float) -> Reading | None:
            if not math.sqrt(variance) < _LARGEST_ERROR * probability:
                return None
            log_probability = float(plan["log_unit"]) + math.log(probability)
            return intervals.student(log_probability, math.sqrt(variance) / probability, 15)

        covered = np.square(plan["level_masses"]) >= _FEWEST_EFFECTIVE * plan["level_squares"]
        found: dict[float, Reading | None] = {}
        for level, probability, variance, sound in zip(levels.tolist(), probabilities, variances, covered, strict=True):
            both = reading(probability, variance) if sound else None
            if both and unknown:
                floor = reading(probability - unknown, variance + unknown_variance)
                both = replace(both, lower=min(floor.lower, both.lower) if floor else 0.0)
            found[level] = found.get(level) or both
        return found
