"""Eight workers against one, on models that sleep: the whole of `mlis.estimate`, with the workers' start."""

import argparse
import tempfile
import time
from pathlib import Path

from study import table_head, table_row

import mlis

FUNCTION = "import time\n\ndef f(x):\n    time.sleep({seconds})\n    return x\n"
SCRIPT = "sleep {seconds}\ncat deck.inp > result.txt\n"
MODELS = {
    "command": {"command": ["sh", "solver.sh", "deck.inp"], "template": "deck.inp", "output": "result.txt"},
    "Python, NumPy": {"python": "model.py:f", "arrays": "numpy", "batched": False},
    "Python, torch": {"python": "model.py:f", "batched": False},
}


def timed(problem: mlis.Problem, runs: int, workers: int) -> tuple[float, float]:
    """Seconds, and the probability found."""
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        result = mlis.estimate(problem, "monte-carlo", budget=runs, seed=0, workers=workers, out=out)
        return time.perf_counter() - started, result.probability


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=128)
    parser.add_argument("--seconds", type=float, default=1.0, help="how long each run sleeps")
    options = parser.parse_args()
    inputs = {"x": mlis.Normal(mean=0, std=1)}
    timed(mlis.Problem(inputs=inputs, model="x", event="y > 1"), options.runs, 1)  # mlis's own first imports
    table_head("Model", "One worker", "Eight workers", "Ratio", "Same result")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(FUNCTION.format(seconds=options.seconds))
        Path(folder, "solver.sh").write_text(SCRIPT.format(seconds=options.seconds))
        Path(folder, "deck.inp").write_text("y = {{x}}\n")
        for name, model in MODELS.items():
            problem = mlis.Problem(inputs=inputs, model=model, event="y > 1", folder=folder)
            (one, first), (eight, second) = (timed(problem, options.runs, workers) for workers in (1, 8))
            table_row(name, f"{one:.1f} s", f"{eight:.1f} s", f"{one / eight:.2f}", "yes" if first == second else "no")


if __name__ == "__main__":
    main()
