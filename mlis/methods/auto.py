"""The default method."""

from typing import ClassVar

from mlis.estimation.estimate import Estimate
from mlis.methods.inverse_map.method import InverseMap
from mlis.methods.method import Method
from mlis.methods.monte_carlo import MonteCarlo
from mlis.numerics.streams import Streams
from mlis.problem.problem import Problem
from mlis.runs.evaluator import Evaluator


class Auto(Method):
    """Picks a method for the problem: inverse-map, without its network if the model has no time."""

    name: ClassVar[str] = "auto"

    def for_problem(self, problem: Problem, budget: int) -> Method:
        if budget < InverseMap.SMALLEST_BUDGET:
            return MonteCarlo()
        return InverseMap(network=problem.model.horizon is not None).for_problem(problem, budget)

    def run(self, evaluator: Evaluator, streams: Streams) -> Estimate:
        return self.for_problem(evaluator.problem, evaluator.budget).run(evaluator, streams)
