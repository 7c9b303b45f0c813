"""Random numbers that depend on a seed and a stage's name, and on nothing else."""

import hashlib
import secrets
import warnings
from dataclasses import dataclass

import numpy as np


def fresh_seed() -> int:
    return secrets.randbits(32)


@dataclass(frozen=True)
class Streams:
    """Gives each named stage its own generator, so a change to one stage leaves the others' draws alone."""

    seed: int

    def __call__(self, stage: str) -> np.random.Generator:
        key = int.from_bytes(hashlib.sha256(stage.encode()).digest()[:8], "little")
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(key,)))


def sobol(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points strictly inside the unit cube. Each alone is uniform."""
    from scipy.stats import qmc  # slow to import

    bits = 52
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # other counts are less even, not biased
        return qmc.Sobol(dimension, bits=bits, rng=rng).random(count) + 2.0 ** -(bits + 1)
