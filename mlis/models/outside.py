"""What all outside models share: they are slow black boxes that run one sample at a time."""

import contextlib
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from torch import Tensor

from mlis.errors import InputError
from mlis.expressions.graph import Node
from mlis.models.crashes import gathered
from mlis.models.model import Outputs, Runner
from mlis.outside.dispatch import Threads, dispatch
from mlis.outside.simulation import Simulation, Simulator
from mlis.outside.tasks import Job, Task
from mlis.settings import Positive, Settings, Whole

Text = Annotated[str, Field(strict=True, min_length=1)]


class OutsideSettings(Settings):
    timeout: Positive | None = None
    retries: Annotated[Whole, Field(ge=0, le=100)] = 0


class OutsideModel:
    horizon = None
    slow = True
    differentiable = False
    batched = False

    def __init__(self, simulator: Simulator, settings: OutsideSettings, fingerprint: str) -> None:
        self._simulator, self._retries = simulator, settings.retries
        self.fingerprint = self.identity = fingerprint
        self.scope: dict[str, Node] = {}
        self.shapes: dict[str, tuple[int, ...]] | None = None

    def job(self, wanted: Iterable[str]) -> Job:
        return Simulation(self._simulator, tuple(wanted), self._retries)

    def bind(self, wanted: Mapping[str, Node], resolution: Node) -> Runner:
        def run(values: Mapping[str, Tensor], points: int) -> Outputs:
            like = next(iter(values.values()))
            arrays = {name: value.detach().cpu().numpy() for name, value in values.items()}
            with contextlib.closing(Threads(self.job(wanted), 1)) as pool:
                done = dispatch(pool, np.arange(len(like))[:, None], lambda rows: Task.of(arrays, rows))
                return gathered([part for _, parts in done for part in parts], like)

        return run


def content_digest(path: Path) -> str:
    """Of a file, or of the names and contents of a folder's files."""
    digest = hashlib.sha256()
    try:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                with file.open("rb") as stream:
                    digest.update(bytes(file.relative_to(path)) + hashlib.file_digest(stream, "sha256").digest())
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    return digest.hexdigest()
