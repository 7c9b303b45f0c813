"""Importance sampling from a proposal that the user gives."""

from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator

from mlis.errors import at
from mlis.estimation.estimate import Estimate
from mlis.estimation.sampling import sample_and_weigh
from mlis.inputs.catalogue import read_distribution
from mlis.methods.method import Method
from mlis.numerics.streams import Streams
from mlis.problem.problem import Problem
from mlis.proposals.substituted import Substituted
from mlis.runs.evaluator import Evaluator
from mlis.settings import Number


class Importance(Method):
    """Draws from laws that you give for some of the inputs, weighted back to their own.

    `proposal` maps input names to distributions. A share `defensive` of the draws comes from the inputs' own
    law, which bounds every weight.
    """

    name: ClassVar[str] = "importance"
    proposal: Annotated[dict[str, Annotated[Any, PlainValidator(read_distribution)]], Field(min_length=1)]
    defensive: Annotated[Number, Field(ge=0, lt=1)] = 0.02

    def for_problem(self, problem: Problem, budget: int) -> Method:
        with at("proposal"):
            Substituted(problem.inputs, self.proposal, self.defensive)
        return self

    def run(self, evaluator: Evaluator, streams: Streams) -> Estimate:
        proposal = Substituted(evaluator.problem.inputs, self.proposal, self.defensive)
        estimate = sample_and_weigh(evaluator, proposal, streams("sampling"), "independent")
        if proposal.narrower:
            estimate.warnings.append(
                f"The proposal for {', '.join(proposal.narrower)} does not cover the input's whole range. "
                "The answer is too low if failures also lie outside it."
            )
        return estimate
