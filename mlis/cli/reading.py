"""A problem file with the command line's changes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from mlis.config.document import parse_document
from mlis.config.loader import build, located, open_document
from mlis.config.overrides import apply_override, set_value
from mlis.errors import InputError
from mlis.methods.registry import canonical
from mlis.problem.problem import Problem
from mlis.studies.settings import RunSettings


@contextlib.contextmanager
def opened(
    config: str, overrides: tuple[str, ...], method: str | None = None, **numbers: str | None
) -> Iterator[tuple[Problem, RunSettings, Path]]:
    """Errors inside get their line of the file. A file's method settings stay if the method does."""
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
            set_value(document, (key,), text if value is None else value, f"--{key.replace('_', '-')}")
    with located(document):
        yield *build(document.content, path.parent), path
