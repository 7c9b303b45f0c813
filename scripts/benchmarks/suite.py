"""Forty reliability problems with reference probabilities. Each fails where its margin is at most 0.

The 26 whose `set` is otbenchmark restate the public problems of that name, from the OpenTURNS project.
"""

import json
from pathlib import Path

from study import Case

_ROWS = json.loads(Path(__file__).with_name("suite.json").read_text())

SUITE = [
    Case(
        row["name"],
        {"inputs": row["inputs"], "model": {"expression": {"g": row["margin"]}}, "event": "g <= 0"},
        row["probability"],
        row["error"],
    )
    for row in _ROWS
]
OPENTURNS_BEST: dict[str, str] = {row["name"]: row["openturns"] for row in _ROWS}
"""OpenTURNS 1.28's best method on each problem at 2,000 runs, picked in hindsight."""
