"""The file that lists the runs to make by hand."""

from pathlib import Path

import numpy as np

from mlis.journal.export import as_columns, as_csv
from mlis.models.external import RUN_COLUMN
from mlis.runs.source import Waiting
from mlis.storage import keep_earlier, write_atomically

FILE_NAME = "ask.csv"


def write_requests(out: Path, waiting: Waiting) -> dict[str, np.ndarray]:
    """Gives the run numbers and each input, batch first."""
    columns = {RUN_COLUMN: waiting.numbers} | as_columns(waiting.values)
    clear_requests(out, list(columns))
    write_atomically(out / FILE_NAME, as_csv(list(columns), zip(*(c.tolist() for c in columns.values()), strict=True)))
    return {RUN_COLUMN: waiting.numbers} | {name: value.cpu().numpy() for name, value in waiting.values.items()}


def clear_requests(out: Path, header: list[str]) -> None:
    """The user may have typed outputs into the file, so one with another header is kept beside it."""
    if (path := out / FILE_NAME).is_file():
        if not path.read_bytes().startswith(as_csv(header, [])):
            keep_earlier(path)
        path.unlink()
