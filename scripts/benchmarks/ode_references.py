"""Compute the answers of ode_problems.yaml, by a route that shares nothing with inverse-map but the solver.

A large subset simulation spreads points over every failure region. A unit Gaussian on each of many of those
points makes a proposal, and importance sampling from it gives the answer with its standard error.
"""

import json
import sys

import numpy as np
import torch
from ode_cases import REFERENCES, problems

import mlis

PARTICLES, CENTRES, DRAWS, CHUNK = 20_000, 200, 20_000_000, 5000


def margin(problem: mlis.Problem, points: np.ndarray) -> np.ndarray:
    _, verdict = problem.run(problem.inputs.from_standard(torch.from_numpy(points)))
    return verdict.margins[0].nan_to_num(-np.inf).numpy()


def failing_points(problem: mlis.Problem, rng: np.random.Generator) -> np.ndarray:
    points = rng.standard_normal((PARTICLES, problem.inputs.dimension))
    margins = margin(problem, points)
    for _ in range(30):
        level = min(0, np.quantile(margins, 0.8))
        rows = rng.choice(np.flatnonzero(margins >= level), PARTICLES)
        points, margins = points[rows], margins[rows]
        for spread in (0.6, 0.3, 0.3, 0.15, 0.3):
            moved = np.sqrt(1 - spread**2) * points + spread * rng.standard_normal(points.shape)
            found = margin(problem, moved)
            points[found >= level], margins[found >= level] = moved[found >= level], found[found >= level]
        if level == 0:
            return points
    raise RuntimeError("the event was not reached")


def reference(problem: mlis.Problem, rng: np.random.Generator) -> dict[str, float]:
    centres = failing_points(problem, rng)[:CENTRES]
    terms = []
    for _ in range(DRAWS // CHUNK):
        points = centres[rng.integers(CENTRES, size=CHUNK)] + rng.standard_normal((CHUNK, centres.shape[1]))
        ratio = np.exp(points @ centres.T - 0.5 * np.square(centres).sum(1)).mean(1)
        terms.append((margin(problem, points) >= 0) / ratio)
    sample = np.concatenate(terms)
    error = sample.std() / sample.mean() / np.sqrt(DRAWS)
    return {"probability": float(f"{sample.mean():.4e}"), "relative_error": round(float(error), 5)}


def main() -> None:
    """With names as arguments, only those are computed again."""
    known = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
    for name, content in (problems("tuning") | problems("held_out")).items():
        if name in sys.argv or len(sys.argv) == 1:
            known[name] = reference(mlis.load(content), np.random.default_rng(0))
            print(name, known[name], flush=True)
            REFERENCES.write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    main()
