"""The default preset's rounds: each fits a proposal at the level that the last one reached, up to the event."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlis.numerics.streams import Streams
from mlis.numerics.weights import effective_size
from mlis.proposals.clusters import fit_clusters
from mlis.proposals.defence import CLIMBING, EXPLORING, FINAL, calibrated, defended
from mlis.proposals.mixture import Mixture
from mlis.proposals.proposal import Proposal, StandardNormal
from mlis.runs.evaluator import Evaluator
from mlis.search.ladder import Ladder
from mlis.search.subspace import find_subspace

if TYPE_CHECKING:
    from mlis.learning.inverse_map import TrainedMap
    from mlis.methods.inverse_map.student import Student

_REACH = 1.5
"""How far, in standard deviations, the network may send the proposal beyond its data in one round."""


@dataclass(frozen=True)
class Climb:
    proposal: Mixture
    ladder: Ladder
    trained: "TrainedMap | None"


def climb(evaluator: Evaluator, streams: Streams, student: "Student | None") -> Climb:
    """With no student, each proposal is fitted to the highest runs themselves."""
    ladder = Ladder(evaluator, streams)
    history, trained = ladder.history, None
    proposal: Proposal = StandardNormal(evaluator.dimension)
    while True:
        level, last, rng = ladder.step(proposal)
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
        proposal = mixture = defended(clusters, basis, CLIMBING if level < 0 else FINAL if last else EXPLORING)
        if last:
            return Climb(mixture, ladder, trained)
