"""A run's folder."""

import itertools
import tempfile
import time
from pathlib import Path

from mlis.errors import InputError
from mlis.result import Result
from mlis.storage import keep_earlier, write_atomically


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


def save_result(folder: Path, result: Result) -> None:
    path = folder / "result.json"
    keep_earlier(path)
    write_atomically(path, f"{result.to_json()}\n".encode())
