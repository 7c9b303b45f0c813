"""From a method's estimate to the result that the user sees."""

import math

from scipy import special

from mlis.estimation.estimate import Estimate
from mlis.numerics.intervals import LEVEL
from mlis.result import Result, Status
from mlis.runs.evaluator import Evaluator

_NEGLIGIBLE = 0.1
"""Crashes that move the answer by less than this share of its standard error leave it `ok`."""
_TREATMENTS = {
    "bound": "The probability counts them as failures, and the interval spans both readings.",
    "failure": "They count as failures.",
    "safe": "They count as safe.",
}


def conclude(estimate: Estimate, evaluator: Evaluator, method: str, seed: int, seconds: float) -> Result:
    reading, floor, counts = estimate.reading, estimate.floor, evaluator.counts
    seen = reading.log_probability > -math.inf
    doubts, warnings = list(estimate.doubts), list(estimate.warnings)
    if not seen and counts["failed"]:
        doubts.append("Some runs failed during training, but none in the final sample. Raise the budget.")
    elif not seen:
        warnings.append(
            f"No failure was seen in {evaluator.used:,} runs. The event is impossible, or too rare for them."
        )
    if counts["crashed"]:
        warnings.append(
            f"{counts['crashed']:,} of {evaluator.used:,} model runs crashed. "
            f"{_TREATMENTS[evaluator.problem.on_crash]} The first: {evaluator.fault}"
        )
    status: Status = (
        "unreliable" if doubts else "not-reached" if not seen else "bounded" if _is_open(estimate) else "ok"
    )
    return Result(
        probability=reading.probability,
        log10_probability=reading.log_probability / math.log(10) if seen else None,
        interval=(min((floor or reading).lower, reading.lower), reading.upper if seen or not doubts else 1.0),
        level=LEVEL,
        relative_error=reading.relative_error,
        status=status,
        kind="estimate",
        method=method,
        reliability_index=-float(special.ndtri_exp(reading.log_probability))
        if seen and reading.probability < 1
        else None,
        model_runs={key: counts[key] for key in ("total", "training", "gradient", "crashed", "rounds")}
        | ({"reused": estimate.reused} if estimate.reused else {}),
        seed=seed,
        seconds=seconds,
        warnings=doubts + warnings,
        diagnostics=estimate.diagnostics,
    )


def _is_open(estimate: Estimate) -> bool:
    if estimate.floor is None:
        return False
    lost = -math.expm1(estimate.floor.log_probability - estimate.reading.log_probability)
    return lost > _NEGLIGIBLE * (estimate.reading.relative_error or 0)
