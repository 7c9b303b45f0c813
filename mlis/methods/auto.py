"""The default method."""

from typing import ClassVar

from mlis.estimation.estimate import Estimate
from mlis.methods.ams import Ams
from mlis.methods.inverse_map.method import InverseMap
from mlis.methods.ips import Ips
from mlis.methods.method import Method
from mlis.methods.monte_carlo import MonteCarlo
from mlis.numerics.streams import Streams
from mlis.problem.problem import Problem
from mlis.runs.evaluator import Evaluator


class Auto(Method):
    """Picks inverse-map (without its network if the model has no time), or for a process ams or ips."""

    name: ClassVar[str] = "auto"

    def for_problem(self, problem: Problem, budget: int) -> Method:
        if problem.race is not None:
            ends_far_out = any(quantity.op in ("final", "average") for quantity in problem.event.wanted.values())
            return Ips() if ends_far_out and budget >= Ips.SMALLEST_BUDGET else Ams()
        if budget < InverseMap.SMALLEST_BUDGET:
            return MonteCarlo()
        return InverseMap(network=problem.model.horizon is not None).for_problem(problem, budget)

    def run(self, evaluator: Evaluator, streams: Streams) -> Estimate:
        return self.for_problem(evaluator.problem, evaluator.budget).run(evaluator, streams)
