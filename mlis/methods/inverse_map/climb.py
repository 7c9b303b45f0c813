"""The default preset's rounds: each fits a proposal at the level that the last one reached, up to the event."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlis.numerics.streams import Streams
from mlis.proposals.clusters import fit_clusters
from mlis.proposals.mixture import Mixture
from mlis.proposals.proposal import Proposal, StandardNormal
from mlis.runs.evaluator import Evaluator
from mlis.search.elite import Elite
from mlis.search.ladder import Ladder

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
        rung, clusters = ladder.step(proposal), None
        elite = Elite.of(history, rung, widen=False)
        if student is not None:
            trained = student.learn(history, rung.level, elite.basis, rung.rng)
            preimages = trained.preimages(0.0, rung.rng, _REACH)
            clusters = fit_clusters(preimages, np.ones(len(preimages)), trained.evidence, rung.rng)
        proposal = mixture = elite.gaussians(clusters)
        if rung.last:
            return Climb(mixture, ladder, trained)
