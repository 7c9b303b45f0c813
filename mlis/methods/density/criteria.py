"""What a run at each candidate point would gain. Each criterion is a `Gain`."""

import numpy as np

from mlis.methods.density.outlook import ALPHA, REACH, Outlook


def _bounding_densities(outlook: Outlook, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    margins = ALPHA * np.sqrt((outlook.variance - effects**2).clip(min=0))
    return outlook.density(outlook.mean + margins), outlook.density(outlook.mean - margins)


def l2(outlook: Outlook, effects: np.ndarray) -> np.ndarray:
    """Minus the squared distance between the densities of the process's upper and lower bounds."""
    upper, lower = _bounding_densities(outlook, effects)
    return -np.square(upper - lower).sum(1)


def log_l1(outlook: Outlook, effects: np.ndarray) -> np.ndarray:
    """Minus the distance between their logarithms, over one range and with one floor for all candidates."""
    upper, lower = _bounding_densities(outlook, effects)
    return -np.abs(np.log((upper + REACH) / (lower + REACH))).sum(1)


def likelihood_weighted(outlook: Outlook, effects: np.ndarray) -> np.ndarray:
    """The fall in the process's variance, summed with the input's density over the output's as the weight."""
    return np.square(effects) @ outlook.weights
