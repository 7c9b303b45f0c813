"""What the commands that read a problem do."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import torch

from mlis.config.document import Document, parse_document
from mlis.config.loader import build, located, open_document
from mlis.config.overrides import apply_override, set_value
from mlis.errors import InputError, RunError
from mlis.expressions.shapes import in_words
from mlis.methods.driver import Job
from mlis.methods.registry import canonical
from mlis.problem.problem import Problem
from mlis.result import Result
from mlis.runs.folder import new_folder


def _document(
    config: str, overrides: tuple[str, ...], method: str | None, **numbers: str | None
) -> tuple[Document, Path]:
    """The file with the command line's changes. A file's method settings stay if the method does."""
    document, path = open_document(config)
    written = document.content.get("method")
    if method is not None and not (isinstance(written, dict) and canonical(written.get("name")) == canonical(method)):
        set_value(document, ("method",), method, "--method")
    for argument in overrides:
        apply_override(document, argument)
    for key, text in numbers.items():
        if text is not None:
            try:
                value = parse_document(text, key).content
            except InputError:
                value = None
            set_value(document, (key,), text if value is None else value, f"--{key}")
    return document, path


@contextlib.contextmanager
def _run_folder(out: Path | None, name: str) -> Iterator[Path]:
    """The folder asked for, or a new one under runs/. Folders made for a run that wrote nothing are removed."""
    wanted = out or Path("runs")
    new = [folder for folder in (wanted, *wanted.parents) if not os.path.lexists(folder)]
    if out is None:
        out = new_folder(wanted, name)
        new.insert(0, out)
    try:
        yield out
    finally:
        with contextlib.suppress(OSError):
            for folder in new:
                folder.rmdir()


def run(
    *,
    training: bool,
    checkpoint: Path | None,
    out: Path | None,
    workers: int | None,
    device: str | None,
    half_step: bool = False,
    **source: Any,
) -> Result:
    document, path = _document(**source)
    if workers is not None:
        torch.set_num_threads(workers)
    written = (checkpoint or Path("checkpoints") / f"{path.stem}.pt") if training else None
    with located(document):
        job = Job(
            *build(document.content, path.parent),
            device,
            read=None if training else checkpoint,
            write=written,
            half_step=half_step,
        )
        with _run_folder(out, path.stem) as folder:
            result = job.run(folder, progress=True)
    if written is not None:
        click.echo(f"Checkpoint: {written}", err=True)
    click.echo(f"Run folder: {folder}", err=True)
    return result


def describe(*, run_once: bool, **source: Any) -> str:
    document, path = _document(**source)
    with located(document):
        job = Job(*build(document.content, path.parent))
        problem = job.problem
        rows = [("input", f"{name}: {law.family}, {in_words(law.shape)}") for name, law in problem.inputs.laws.items()]
        rows += [("dimension", str(problem.inputs.dimension)), ("event", problem.event.text)]
        rows += [("method", job.method.name), ("budget", f"{job.budget:,}")]
        rows += _at_medians(problem) if run_once else []
    return "\n".join([f"{path} is a valid problem.", *(f"{label:<16}{text}" for label, text in rows)])


def _at_medians(problem: Problem) -> list[tuple[str, str]]:
    medians = problem.inputs.from_standard(torch.zeros(1, problem.inputs.dimension, dtype=torch.float64))
    outputs, verdict = problem.run(medians)
    if verdict.crashed.item():
        raise RunError(f"The model crashed at the inputs' medians: {outputs.fault or 'it gave NaN'}")
    values = [f"{name} = {value[0].tolist()}" for name, value in problem.shown(outputs).items()]
    return [("at the medians", ", ".join([*values, "in the event" if verdict.in_event.item() else "not in the event"]))]
