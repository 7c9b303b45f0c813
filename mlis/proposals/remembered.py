"""A proposal as the journal first saw it. A network that is trained again on another machine gives another one."""

import numpy as np

from mlis.proposals.mixture import Mixture
from mlis.proposals.proposal import Proposal
from mlis.runs.evaluator import Evaluator


def remembered(proposal: Proposal, evaluator: Evaluator) -> Proposal:
    """Call it before drawing. Only mixtures are stored: the others are fixed by the problem, or are flows."""
    if not isinstance(proposal, Mixture):
        return proposal
    names = "basis", "weights", "means", "factors", "variance_across"
    arrays = evaluator.remember("proposal", lambda: {name: np.asarray(getattr(proposal, name)) for name in names})
    return Mixture(
        arrays["basis"], arrays["weights"], arrays["means"], arrays["factors"], float(arrays["variance_across"])
    )
