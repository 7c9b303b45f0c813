"""Forty reliability problems with reference probabilities. Each fails where its margin is at most 0.

The 26 whose `set` is otbenchmark restate the public problems of that name, from the OpenTURNS project.
"""

import json
from pathlib import Path

from study import Case

SUITE = [
    Case(
        row["name"],
        {"inputs": row["inputs"], "model": {"expression": {"g": row["margin"]}}, "event": "g <= 0"},
        row["probability"],
    )
    for row in json.loads(Path(__file__).with_name("suite.json").read_text())
]
