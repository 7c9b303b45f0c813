"""One surrogate for each clause of an event, since their maximum or minimum has corners that no one surrogate fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlis.surrogates.surrogate import Surrogate


@dataclass(frozen=True)
class Joined:
    parts: Sequence[Surrogate]
    join: Callable[[np.ndarray], np.ndarray]
    """From the clauses' values (clause, point) to the one among them that decides."""

    @property
    def error(self) -> float:
        return max(part.error for part in self.parts)

    @property
    def description(self) -> str:
        return f"a surrogate for each of {len(self.parts)} clauses"

    @property
    def directions(self) -> np.ndarray:
        scaled = [part.directions / (np.linalg.norm(part.directions, axis=0).max() + 1e-300) for part in self.parts]
        return np.column_stack(scaled)

    @property
    def hints(self) -> np.ndarray:
        return np.concatenate([part.hints for part in self.parts])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, errors = map(np.array, zip(*(part(points) for part in self.parts), strict=True))
        joined = self.join(values)
        # The sign is as uncertain as the clause that is likeliest to turn it.
        certainty = self.join(values / errors)
        return joined, np.abs(joined) / (np.abs(certainty) + 1e-12) + 1e-12
