"""The two ways mlis stops: bad input, and a run that could not finish."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]


class InputError(ValueError):
    """The problem, a setting or a file is wrong. The message says where and why."""

    def __init__(self, cause: str, path: KeyPath = (), source: str | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = path
        self.source = source

    def __str__(self) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path)
        return ": ".join(part for part in (self.source, keys.removeprefix("."), self.cause) if part)


class RunError(RuntimeError):
    """The input was accepted, but the run could not give a result."""


@contextmanager
def at(*keys: str | int) -> Iterator[None]:
    """Place any `InputError` raised inside under these keys of the problem."""
    try:
        yield
    except InputError as error:
        error.path = (*keys, *error.path)
        raise


def choices(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(dict.fromkeys(known))
    by_folded = {candidate.casefold(): candidate for candidate in names}
    if close := get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.75):
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Known here: {', '.join(names[:20]) or 'none'}{', ...' if len(names) > 20 else '.'}"


def describe(error: BaseException) -> str:
    """Someone else's exception, as one phrase."""
    return f"{type(error).__name__}: {error}"
