"""A run's folder."""

import io
import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from mlis.errors import InputError
from mlis.result import Result
from mlis.storage import keep_earlier, write_atomically

FAILURES_FORMAT = 1


def prepare(folder: Path, key: str) -> None:
    """Make sure now that the folder can be written, before any model run is at stake."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}.", (key,)) from None


def new_folder(parent: Path, name: str) -> Path:
    """A new, empty folder, named for the problem and the time."""
    prepare(parent, "out")
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for count in itertools.count(1):
        folder = parent / (stem if count == 1 else f"{stem}-{count}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def save_result(folder: Path, result: Result, failures: dict[str, Any] | None) -> None:
    path = folder / "result.json"
    keep_earlier(path)
    write_atomically(path, f"{result.to_json()}\n".encode())
    path = folder / "failures.npz"
    keep_earlier(path)
    if failures is None:
        path.unlink(missing_ok=True)  # it would be taken for this result's
    else:
        buffer = io.BytesIO()
        np.savez(buffer, format=FAILURES_FORMAT, **failures)
        write_atomically(path, buffer.getvalue())
