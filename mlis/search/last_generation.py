"""From the last generation of a particle system to an estimate."""

import numpy as np
import torch

from mlis.estimation.estimate import Estimate
from mlis.numerics import intervals
from mlis.numerics.curve import Curve
from mlis.numerics.lineage import Lineage
from mlis.numerics.weights import normalised, resample
from mlis.runs.evaluator import Evaluator
from mlis.search.conditional import Sample
from mlis.search.population import Population
from mlis.solvers.chain import STEP

_LARGEST_ERROR = 0.5
_FEWEST_ANCESTORS = 10
_SAVED_FAILURES = 1000
_SAVED_ENTRIES = 10**6


def saved_paths(budget: int) -> int:
    """How many failure paths are replayed for a run's folder. That many runs are kept back from the budget."""
    return min(20, budget // 50)


def from_lineage(lineage: Lineage, log_weights: np.ndarray, unknown: np.ndarray, plain_trials: int) -> Estimate:
    """`log_weights` are minus infinity for the particles that did not fail."""
    failed = log_weights > -np.inf
    if not failed.any():
        return Estimate(intervals.nothing_seen(plain_trials), diagnostics={"distinct_ancestors": 0})
    estimate = Estimate(lineage.reading(log_weights))
    if (failed & unknown).any():
        known = np.where(unknown, -np.inf, log_weights)
        estimate.floor = lineage.reading(known) if (failed & ~unknown).any() else intervals.nothing_seen(0)
    estimate.diagnostics = {
        "particles": len(failed),
        "failures": int(failed.sum()),
        "distinct_ancestors": len(np.unique(lineage.ancestors[failed])),
        "effective_ancestors": lineage.effective_ancestors(log_weights),
    }
    if (estimate.reading.relative_error or 0) > _LARGEST_ERROR:
        estimate.doubts.append("There were too few particles for an error bar at this probability. Raise the budget.")
    return estimate


def from_sample(
    evaluator: Evaluator, lineage: Lineage, sample: Sample, log_weights: np.ndarray, curve: Curve, plain_trials: int
) -> Estimate:
    """For the methods that move whole points of standard normal space."""
    log_weights = np.where(sample.failed, log_weights, -np.inf)
    estimate = from_lineage(lineage, log_weights, sample.unknown, plain_trials)
    if lineage.log_probability == 0 and not log_weights[sample.failed].any():  # plain draws, and nothing more
        estimate.reading = intervals.binomial(int(sample.failed.sum()), len(sample))
    threshold = evaluator.problem.event.threshold
    if threshold is not None and threshold.quantity.op != "before" and not sample.unknown.any():
        estimate.curve = curve.in_units(threshold.level, threshold.sign)
    if sample.failed.any():
        rows = _some_failures(log_weights, min(_SAVED_FAILURES, max(1, _SAVED_ENTRIES // evaluator.dimension)))
        values = evaluator.problem.inputs.from_standard(torch.from_numpy(sample.points[rows]))
        estimate.failures = _samples(estimate, len(rows), values)
    return estimate


def from_population(population: Population) -> Estimate:
    """For the methods that run a process in pieces."""
    pieces, failed = population.pieces, population.failed
    log_weights = np.where(failed, population.log_weights, -np.inf)
    unknown = population.crashed & (pieces.evaluator.problem.on_crash == "bound")
    estimate = from_lineage(population.lineage, log_weights, unknown, population.plain_trials)
    advice = "Raise the budget, or give a `score` that tells better how near a state is to failing."
    if population.was_cut:
        estimate.doubts.append(f"The budget ran out before the paths reached the event. {advice}")
    elif not failed.any():
        estimate.warnings.append(f"The population died out or stalled before the event. {advice}")
    elif (ancestors := estimate.diagnostics["effective_ancestors"]) < _FEWEST_ANCESTORS:
        estimate.doubts.append(f"The failures descend from only {ancestors:.1f} effective ancestors. {advice}")
    if failed.any():
        estimate.doubts += _lost_failures(population, estimate)
    if pieces.race.has_before:
        estimate.undecided = population.undecided
    if pieces.race.curve_of and not population.crashed.any():
        estimate.curve = population.curve.in_units(pieces.race.units.level, pieces.race.units.sign)
    if failed.any() and pieces.evaluator.monitor.keeps_files:
        estimate.failures = _failure_paths(population, estimate, log_weights)
    return estimate


def _lost_failures(population: Population, estimate: Estimate) -> list[str]:
    """A way to fail that the score does not favour can drop out of the population, and out of its error bar too."""
    evaluator, advice = population.pieces.evaluator, "Compare with monte-carlo or subset."
    if (lost := population.lost) > estimate.reading.upper:
        return [f"Paths that failed early stood for a probability of {lost:.2g}, and selection lost them. {advice}"]
    if evaluator.counts["crashed"] and evaluator.problem.on_crash != "safe" and not population.crashed.any():
        return [f"Some paths crashed, but none of the last generation, so the answer leaves crashes out. {advice}"]
    return []


def _some_failures(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Rows of equal weight. They are only for show, so one fixed offset serves for the resampling."""
    failed = np.flatnonzero(log_weights > -np.inf)
    return failed[resample(normalised(log_weights[failed]), min(count, len(failed)), np.random.default_rng(0))]


def _samples(estimate: Estimate, count: int, values: dict[str, torch.Tensor]) -> dict[str, np.ndarray]:
    arrays = {f"input_{name.strip('<>')}": value.cpu().numpy() for name, value in values.items()}
    return {"weight": np.full(count, estimate.reading.probability / count), **arrays}


def _failure_paths(population: Population, estimate: Estimate, log_weights: np.ndarray) -> dict[str, np.ndarray]:
    pieces, rows = population.pieces, _some_failures(log_weights, _SAVED_FAILURES)
    step = pieces.race.model.horizon / pieces.length
    values = {name: value.movedim(-1, 0) for name, value in population.parameters(rows).items()}
    saved = _samples(estimate, len(rows), values) | {"hitting_time": step * population.state[STEP, rows]}
    if count := saved_paths(pieces.evaluator.budget):
        pieces.allowed += count * pieces.length
        steps, paths = population.replay(_some_failures(log_weights, count))
        saved |= {"path": paths, "path_time": step * steps}
        saved["path_weight"] = np.full(len(paths), estimate.reading.probability / len(paths))
    return saved
