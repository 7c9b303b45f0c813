"""Finding a user's Python function, and what it wants to be passed."""

import contextlib
import importlib.util
import inspect
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from mlis.errors import InputError, choices, describe
from mlis.expressions.graph import text_digest
from mlis.models.model import Context


class UserFunction:
    """A function given directly or as "file.py:name". Its first `positional` parameters are passed by position."""

    def __init__(self, reference: object, context: Context, positional: int = 0) -> None:
        function, beside = (reference, None) if callable(reference) else _load(reference, context.folder)
        self.call: Callable[..., Any] = function if beside is None else _importing_from(beside)(function)
        target = function.forward if isinstance(function, torch.nn.Module) else function
        names = _keywords(target, context, positional)
        self.inputs = [name for name in context.inputs if name in names]
        self.constants = {name: value for name, value in context.constants.items() if name in names}
        constants = sorted(f"{name}={value.tolist()}" for name, value in self.constants.items())
        self.fingerprint = text_digest(_source(target), *constants)


def _keywords(function: Callable[..., Any], context: Context, positional: int) -> set[str]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return set() if positional else set(context.inputs)
    by_position = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(by_position) < positional and not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        first = "the time and the state first, as in rhs(t, x)", "the step, state and noise first, as in step(i, x, z)"
        raise InputError(f"the function must take {first[positional - 2]}.")
    named = [p for p in parameters if p not in by_position[:positional] and p.kind is not p.VAR_POSITIONAL]
    names = set()
    for parameter in named:
        if parameter.kind is parameter.VAR_KEYWORD:
            names |= set(context.inputs)
        elif parameter.name in context.scope and parameter.kind is not parameter.POSITIONAL_ONLY:
            names.add(parameter.name)
        elif parameter.default is parameter.empty:
            raise InputError(
                f"the function needs '{parameter.name}', which is not an input or constant that it can be "
                f"passed by name. {choices(parameter.name, context.scope)}"
            )
    return names


def _source(function: Callable[..., Any]) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__qualname__)


@contextlib.contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """The user's file may import its neighbours, when it loads or when it is called."""
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)


def _load(reference: object, folder: Path) -> tuple[Callable[..., Any], str]:
    """The function, and the folder of its file."""
    file, _, name = str(reference).rpartition(":")
    if not isinstance(reference, str) or not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"expected a file and a function, as in 'model.py:margin', but found {reference!r}.")
    path = folder / file
    spec = importlib.util.spec_from_file_location(f"mlis_model_{uuid.uuid4().hex}", path)
    if not path.is_file() or spec is None:
        raise InputError(f"there is no file {path}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    beside = str(path.resolve().parent)
    try:
        with _importing_from(beside):
            # Not through cached bytecode, which misses an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {file} raised {describe(error)}") from error
    if not callable(function := getattr(module, name, None)):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{file} has no function '{name}'. {choices(name, known)}")
    return function, beside
