"""Histograms of weighted points and segments, on bins of width 1."""

import numpy as np


def shared_counts(places: np.ndarray, masses: np.ndarray, size: int) -> np.ndarray:
    """The mass at 0, 1, ..., size - 1, for places (..., count) that each share theirs between two neighbours.

    What lies outside goes to the nearer end.
    """
    flat = places.reshape(-1, places.shape[-1]).clip(0, size - 1 - 1e-9)
    left = flat.astype(np.intp)
    to_right = (flat - left) * masses
    left += size * np.arange(len(flat))[:, None]
    counts = np.bincount(left.ravel(), (masses - to_right).ravel(), size * len(flat))
    counts[1:] += np.bincount(left.ravel(), to_right.ravel(), len(counts))[:-1]
    return counts.reshape(*places.shape[:-1], size)


def spread_counts(starts: np.ndarray, ends: np.ndarray, masses: np.ndarray, size: int) -> np.ndarray:
    """The mass below 0, in each of `size` bins, and above them, for masses that lie evenly along segments."""
    low, high = np.minimum(starts, ends).ravel() + 1, np.maximum(starts, ends).ravel() + 1
    masses, length = masses.ravel(), np.maximum(high - low, 1e-12)
    first, last = (end.clip(0, size + 1).astype(np.intp) for end in (low, high))
    head = np.where(first == last, masses, masses * ((first + 1 - low) / length).clip(max=1))
    rate = np.where(last > first + 1, masses / length, 0)
    tail = (masses - head - rate * (last - first - 1)).clip(min=0)
    steps = np.bincount(first + 1, rate, size + 3) - np.bincount(last, rate, size + 3)
    # Summed from the nearer end, or rounding in the bulk would drown a tail.
    rising, falling = steps.cumsum()[:-1], -steps[::-1].cumsum()[::-1][1:]
    counts = np.bincount(first, head, size + 2) + np.bincount(last, tail, size + 2)
    return counts + np.where(counts.cumsum() < counts.sum() / 2, rising, falling).clip(min=0)
