"""The default preset's rounds: each fits a proposal at the level that the last one reached, up to the event."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlis.methods.inverse_map.history import History
from mlis.numerics.streams import Streams
from mlis.numerics.weights import effective_size
from mlis.proposals.clusters import fit_clusters
from mlis.proposals.defence import CLIMBING, EXPLORING, FINAL, calibrated, defended
from mlis.proposals.proposal import Proposal, StandardNormal
from mlis.runs.evaluator import Evaluator
from mlis.search.subspace import find_subspace

if TYPE_CHECKING:
    from mlis.learning.inverse_map import TrainedMap
    from mlis.methods.inverse_map.student import Student

_PATH_POINTS = 101
_TOP_SHARE = 0.2
_REACH = 1.5
"""How far, in standard deviations, the network may send the proposal beyond its data in one round."""
_USUAL_SHARE = 0.5
_LARGEST_SHARE = 0.7
_ROUNDS_AT_LEVEL = range(2, 7)
_MOST_ROUNDS = 40
_ENOUGH_FAILURES = 10


@dataclass(frozen=True)
class Climb:
    proposal: Proposal
    history: History
    levels: list[float]
    trained: "TrainedMap | None"


def climb(evaluator: Evaluator, streams: Streams, student: "Student | None") -> Climb:
    """With no student, each proposal is fitted to the highest runs themselves."""
    size = int(np.clip(1 << round(np.log2(evaluator.budget / 16)), 16, 1024))
    history, levels, trained = History(), list[float](), None
    proposal: Proposal = StandardNormal(evaluator.dimension)
    count = size * (13 if evaluator.dimension <= 64 else 21) // 8
    while True:
        rng = streams(f"round {len(levels)}")
        points = proposal.sample(count, rng, even=True)
        history.add(proposal, points, evaluator.score(points, "training", _PATH_POINTS))
        level, count = _next_level(history.rounds[-1].score), size
        last = _is_last([*levels, level], (evaluator.used + size) / evaluator.budget)
        if last and history.runs.failed.sum() >= _ENOUGH_FAILURES:
            level = 0.0
        levels.append(level)
        _show(evaluator, len(levels), level)

        top, weights = history.above(level)
        basis = find_subspace(history.points, history.runs, top, weights)
        if student is None:
            clusters = fit_clusters(history.points[top] @ basis, weights, effective_size(weights), rng)
        else:
            trained = student.learn(history, level, basis, rng)
            preimages = trained.preimages(0.0, rng, _REACH)
            clusters = fit_clusters(preimages, np.ones(len(preimages)), trained.evidence, rng)
        if level == 0:
            clusters = calibrated(clusters, basis, history.points[top], history.log_weights[top])
        proposal = defended(clusters, basis, CLIMBING if level < 0 else FINAL if last else EXPLORING)
        if last:
            return Climb(proposal, history, levels, trained)


def in_own_units(evaluator: Evaluator, level: float) -> float:
    """A level of the score as a level of the event's quantity, if it has just one."""
    threshold = evaluator.problem.event.threshold
    return level if threshold is None else threshold.level + threshold.sign * level


def _next_level(scores: np.ndarray) -> float:
    """What the top fifth of a round reached; on a plateau, the next value above it."""
    level = np.quantile(scores, 1 - _TOP_SHARE, method="higher")
    if (scores >= level).mean() > 2 * _TOP_SHARE and (scores > level).any():
        level = scores[scores > level].min()
    return float(np.clip(level, -1e300, 0))


def _is_last(levels: list[float], share_after_another: float) -> bool:
    arrivals = levels.count(0)
    content = arrivals >= (_ROUNDS_AT_LEVEL[0] if share_after_another > _USUAL_SHARE else _ROUNDS_AT_LEVEL[-1])
    return content or share_after_another > _LARGEST_SHARE or len(levels) >= _MOST_ROUNDS


def _show(evaluator: Evaluator, round_number: int, level: float) -> None:
    evaluator.monitor.record(round_number, {"rounds/level": in_own_units(evaluator, level)})
    evaluator.monitor.note(f"level {in_own_units(evaluator, level):.4g}")
