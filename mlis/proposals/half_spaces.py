"""The inputs' own law beyond one of many planes. Each plane is blurred, since the boundary may only be near it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mlis.numerics.weights import log_sum, normalised
from mlis.proposals.proposal import uniforms

_BLOCK = 512
"""Points weighed at a time, so that memory does not grow with points times planes."""
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class HalfSpaces:
    """A mixture of the densities φ(u) Φ((normal · u - offset) / blur), each normalised."""

    normals: np.ndarray
    """(plane, dimension), of unit length."""
    offsets: np.ndarray
    shares: np.ndarray
    blurs: tuple[float, ...]
    blur_shares: tuple[float, ...]

    def sample(self, count: int, rng: np.random.Generator, even: bool = False) -> np.ndarray:
        cube = uniforms(count, 3, rng, even)
        planes = self.shares.cumsum().searchsorted(cube[:, 0]).clip(max=len(self.shares) - 1)
        blurs = np.take(self.blurs, np.cumsum(self.blur_shares).searchsorted(cube[:, 1]), mode="clip")
        # The height plus a normal of deviation `blur` lies beyond the offset. Draw that sum, and then the height.
        spreads = np.hypot(1, blurs)
        sums = -special.ndtri_exp(np.log(cube[:, 2]) + special.log_ndtr(-self.offsets[planes] / spreads))
        heights = (sums + blurs * rng.standard_normal(count)) / spreads
        points, normals = rng.standard_normal((count, self.normals.shape[1])), self.normals[planes]
        return points + normals * (heights - (points * normals).sum(1))[:, None]

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [self._log_ratio(block) for block in np.split(points, range(_BLOCK, len(points), _BLOCK))]
        )

    def _log_ratio(self, points: np.ndarray) -> np.ndarray:
        depths, parts = points @ self.normals.T - self.offsets, []
        for blur, share in zip(self.blurs, self.blur_shares, strict=True):
            scales = np.log(share * self.shares) - special.log_ndtr(-self.offsets / np.hypot(1, blur))
            parts.append(log_sum(scales + special.log_ndtr(depths / blur), axis=1))
        return log_sum(np.array(parts), axis=0)


def shares_of_union(normals: np.ndarray, offsets: np.ndarray, power: float = 1.0) -> np.ndarray:
    """Each half-space's probability to a power, over the number of half-spaces that its typical point lies in."""
    return normalised(power * special.log_ndtr(-offsets) - np.log(_overlaps(normals, offsets).sum(1)))


def covering(normals: np.ndarray, offsets: np.ndarray, most: int, power: float = 1.0) -> list[int]:
    """Rows of planes, each of which adds most to those before it.

    Keeping the largest shares would not do: in a crowd of like planes each share is small, and all would go.
    """
    masses, overlaps = normalised(power * special.log_ndtr(-offsets)), _overlaps(normals, offsets)
    uncovered, rows = masses.copy(), list[int]()
    while len(rows) < most and uncovered.max() > _NEGLIGIBLE * masses.max():
        rows.append(row := int(uncovered.argmax()))
        uncovered = np.minimum(uncovered, masses * (1 - overlaps[:, row]))
        uncovered[row] = 0
    return rows


def _overlaps(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The chance that a typical point of one half-space (a row) lies in another."""
    heights = np.sqrt(2 / np.pi) / special.erfcx(offsets.clip(min=-25) / np.sqrt(2))
    cosines = normals @ normals.T
    return special.ndtr((cosines * heights[:, None] - offsets) / np.sqrt((1 - cosines**2).clip(min=1e-12)))
