"""The default method."""

import contextlib
from typing import ClassVar

from mlis.errors import InputError
from mlis.estimation.difference import correct_surrogate
from mlis.estimation.estimate import Estimate
from mlis.methods.ams import Ams
from mlis.methods.inverse_map.method import InverseMap
from mlis.methods.ips import Ips
from mlis.methods.lais import Lais
from mlis.methods.method import Method
from mlis.methods.monte_carlo import MonteCarlo
from mlis.methods.subset import Subset
from mlis.numerics.streams import Streams
from mlis.problem.problem import Problem
from mlis.runs.evaluator import Evaluator
from mlis.search.apprentice import ROUNDS, Apprentice, can_learn
from mlis.search.ladder import SMALLEST_BUDGET

_VERDICT_ROUND = 2
_USELESS_ERROR = 0.7
"""Ridges that still miss by this share of the score's spread have learnt nothing."""


class Auto(Method):
    """Learns a surrogate and corrects it with true runs, or picks the method that suits the problem better."""

    name: ClassVar[str] = "auto"

    def run(self, evaluator: Evaluator, streams: Streams) -> Estimate:
        if (choice := _other_method(evaluator.problem, evaluator.budget)) is not None:
            return _handed_to(*choice, evaluator, streams)
        apprentice = Apprentice(evaluator, streams)
        if apprentice.runs.failed.all():
            return _handed_to(MonteCarlo(), "every one of the first runs failed", evaluator, streams)
        least = apprentice.surrogate.error
        for number in range(1, ROUNDS + 1):
            apprentice.learn()
            least = min(least, apprentice.surrogate.error)
            if number == _VERDICT_ROUND and not apprentice.few and least > _USELESS_ERROR:
                return _handed_to(Subset(), "no surrogate could be learnt", evaluator, streams)
        surrogate = apprentice.surrogate
        estimate = correct_surrogate(evaluator, surrogate, apprentice.region, streams("sampling"), apprentice.plain)
        estimate.doubts += apprentice.doubts()
        why = f"the score was learnt by {surrogate.description}"
        estimate.diagnostics |= {"chosen": "surrogate", "why": why, "surrogate_error": surrogate.error}
        return estimate


def _other_method(problem: Problem, budget: int) -> tuple[Method, str] | None:
    if problem.race is not None:
        if budget >= Ips.SMALLEST_BUDGET and any(q.op in ("final", "average") for q in problem.event.wanted.values()):
            return Ips(), "the model is a process whose path must end far out"
        return Ams(), "the model is a process whose path must reach a set"
    if budget < SMALLEST_BUDGET:
        return MonteCarlo(), "the budget is too small to learn from"
    if can_learn(problem, budget):
        return None
    if problem.model.differentiable:
        with contextlib.suppress(InputError):
            return Lais().for_problem(
                problem, budget
            ), "the inputs are too many for a surrogate, and there are gradients"
    method = InverseMap(network=problem.model.horizon is not None)
    return method, "the inputs are too many for a surrogate, and there are no gradients"


def _handed_to(method: Method, why: str, evaluator: Evaluator, streams: Streams) -> Estimate:
    estimate = method.run(evaluator, streams)
    estimate.diagnostics |= {"chosen": method.name, "why": why}
    return estimate
