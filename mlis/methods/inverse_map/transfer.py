"""Carrying preimages from the input laws that a map was trained under to nearby ones."""

import numpy as np
import torch

from mlis.inputs.joint import Inputs
from mlis.numerics.weights import tempered

_FAR = 8.0
"""A preimage that the new law rules out is put this many deviations out, at the law's edge."""
_NUDGE = 1e-3


def transferred(
    preimages: np.ndarray, basis: np.ndarray, old: Inputs, new: Inputs
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The preimages in the new standard space, their weights, and the basis in which they are given.

    The failure boundary stays where it is in the inputs' own units. What changes is where it lies in
    standard space, which way it faces, and which parts of it are likeliest.
    """
    if list(old.to_dict().items()) == list(new.to_dict().items()):
        return preimages, np.full(len(preimages), 1 / len(preimages)), basis

    def moved(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            new.to_standard(old.from_standard(torch.from_numpy(points))).numpy(), posinf=_FAR, neginf=-_FAR
        )

    order = np.concatenate([np.arange(old.dimension)[old.columns[name]] for name in new.laws])
    before = preimages @ basis.T
    after = moved(before)
    stretch = ((moved(before + _NUDGE) - after) / _NUDGE).clip(min=_NUDGE)
    new_basis = np.linalg.qr(basis[order] / np.median(stretch, axis=0)[:, None]).Q
    inside = after @ new_basis
    log_weights = 0.5 * (np.square(preimages).sum(1) - np.square(inside).sum(1)) + np.log(stretch).sum(1)
    return inside, tempered(log_weights, len(preimages) / 10), new_basis
