"""Learning a surrogate in a few wide rounds of model runs, each placed where the last surrogate was unsure."""

import numpy as np
from scipy import special

from mlis.numerics.streams import Streams
from mlis.numerics.weights import log_sum, resample
from mlis.problem.problem import Problem
from mlis.proposals.proposal import StandardNormal, uniforms
from mlis.runs.batch import Runs
from mlis.runs.evaluator import Evaluator
from mlis.search.modeller import SPLINE_DIMENSION, SPLINE_RUNS, Modeller
from mlis.surrogates.allocation import priorities
from mlis.surrogates.locating import Region, locate, radius
from mlis.surrogates.surrogate import predictions, squared_distances

ROUNDS = 6
_RIDGE_DIMENSION = 500
_SHARES = (0.5, 0.45, 0.05)


def learning_runs(dimension: int, budget: int) -> int:
    """Half the budget for a spline and three quarters for ridges, up to where fitting would take too long."""
    if dimension <= SPLINE_DIMENSION:
        return min(budget // 2, SPLINE_RUNS)
    return min(3 * budget // 4, max(1500, 8 * dimension))


def can_learn(problem: Problem, budget: int) -> bool:
    """Ridges do not fit the peak of a path, whose time moves with the inputs."""
    dimension = problem.inputs.dimension
    suits = dimension <= SPLINE_DIMENSION or (problem.model.horizon is None and dimension <= _RIDGE_DIMENSION)
    return suits and learning_runs(dimension, budget) >= 4 * (dimension + 4)


class Apprentice:
    """Holds the runs so far, the surrogate fitted to them, and the region in which it fails."""

    def __init__(self, evaluator: Evaluator, streams: Streams) -> None:
        self._evaluator, self._streams = evaluator, streams
        self.few = evaluator.dimension <= SPLINE_DIMENSION
        dimension, total = evaluator.dimension, learning_runs(evaluator.dimension, evaluator.budget)
        rng, first = streams("first design"), min(max(total // 4, 2 * dimension + 2), total // 2)
        self.plain = first // 4 if self.few else first
        """How many of the first runs are drawn from the inputs' own law."""
        points = StandardNormal(dimension).sample(self.plain, rng, even=True)
        if self.few:
            points = np.vstack(
                [
                    points,
                    _shell(first - self.plain, dimension, radius(0.5, dimension), radius(1e-9, dimension) + 1, rng),
                ]
            )
        self._size, self._rounds = (total - first) // ROUNDS, 0
        self._points, self._weights = np.empty((0, dimension)), np.empty(0)
        self._runs: list[Runs] = []
        self._add(points, np.full(first, 0.02 if self.few else 0.5))

        self._modeller = Modeller(evaluator.problem, self.runs, rng)
        self.region = Region.everywhere(dimension)
        self._fit(rng)

    @property
    def runs(self) -> Runs:
        return Runs.joined(self._runs)

    def learn(self) -> None:
        """One more round: runs near the predicted boundary, runs that look for other regions, and a new fit."""
        self._rounds += 1
        rng = self._streams(f"round {self._rounds}")
        self._add(*(self._spread_out if self.few else self._scattered)(rng))
        self._fit(rng)

    def doubts(self) -> list[str]:
        """Ridges cannot bend to a few odd runs, so failures that they still call safe show a mode that they lack."""
        if self.few:
            return []
        values, errors = self.surrogate(self._points)
        if (self.runs.failed & (values < -3 * errors)).sum() < 2:
            return []
        return ["Some runs failed where the surrogate sees no danger, so the answer may be low. Compare with lais."]

    def _add(self, points: np.ndarray, weights: np.ndarray) -> None:
        self._runs.append(self._evaluator.score(points, "training"))
        self._points, self._weights = np.vstack([self._points, points]), np.concatenate([self._weights, weights])

    def _fit(self, rng: np.random.Generator) -> None:
        self.surrogate = self._modeller.fit(self._points, self.runs, self._weights, len(self._runs[-1].score), rng)
        self.region = locate(self.surrogate, self.region, rng, thorough=self._rounds == ROUNDS)
        self._evaluator.monitor.note(f"P ≈ {np.exp(self.region.log_probability):.2g}")

    def _spread_out(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For a spline: points that keep their distance from those before. Once it is sure, most go to exploring."""
        proposal, dimension = self.region.proposal(0.1), self._evaluator.dimension
        candidates = proposal.sample(4096, rng, even=True)
        (values, errors), log_weights = predictions(self.surrogate, candidates), -proposal.log_ratio(candidates)
        in_doubt = log_sum(log_weights + special.log_ndtr(-np.abs(values / errors)))
        is_sure = self._rounds > 1 and in_doubt < np.log(0.01) + log_sum(log_weights[values >= 0])
        exploring = int(self._size * (0.7 if is_sure else 0.2))
        near = candidates[resample(priorities(values, errors, log_weights, _SHARES), 6 * self._size, rng)]
        near = _farthest_first(near, self._points, self._size - exploring, getattr(self.surrogate, "metric", None), rng)
        reach = radius(1e-3 * max(np.exp(self.region.log_probability), 1e-12), dimension)
        wide = _farthest_first(
            _shell(8 * exploring + 1, dimension, 0, reach, rng), np.vstack([self._points, near]), exploring, None, rng
        )
        return np.vstack([near, wide]), np.repeat([1, 0.02], [len(near), exploring])

    def _scattered(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For ridges: plain draws until the shape is learnt, since points that crowd into one mode hide the others.

        Once it is learnt, wider draws look for modes that it lacks.
        """
        error, dimension = self.surrogate.error, self._evaluator.dimension
        learnt = error < 0.03
        exploring = int(self._size * (0.6 if learnt or (error > 0.15 and self._rounds <= 4) else 0.2))
        spread = np.clip(-special.ndtri_exp(min(self.region.log_probability, -1)) / 1.4, 1.5, 3.5) if learnt else 1
        proposal = self.region.proposal(0.01)
        candidates = proposal.sample(16 * self._size, rng)
        chances = np.where(self.surrogate(candidates)[0] >= -error, 1.0, 0.02)
        near = candidates[rng.choice(len(chances), self._size - exploring, replace=False, p=chances / chances.sum())]
        wide = spread * rng.standard_normal((exploring, dimension))
        return np.vstack([near, wide]), np.repeat([1, 0.5 / spread**4], [len(near), exploring])


def _shell(count: int, dimension: int, inner: float, outer: float, rng: np.random.Generator) -> np.ndarray:
    """Even directions, with squared radii spread evenly between two spheres."""
    cube = uniforms(count, dimension + 1, rng, even=True)
    directions = special.ndtri(cube[:, 1:])
    return (
        directions
        / np.linalg.norm(directions, axis=1, keepdims=True)
        * np.sqrt(inner**2 + (outer**2 - inner**2) * cube[:, :1])
    )


def _farthest_first(
    candidates: np.ndarray, taken: np.ndarray, count: int, metric: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    places, others = (points if metric is None else points @ metric for points in (candidates, taken))
    distances, chosen = squared_distances(places, others).min(1), np.empty((count, candidates.shape[1]))
    for row in range(count):
        best = distances.argmax()
        chosen[row] = candidates[best] + (0 if distances[best] > 1e-8 else 0.3 * rng.standard_normal(chosen.shape[1]))
        distances = np.minimum(distances, np.square(places - places[best]).sum(1))
    return chosen
