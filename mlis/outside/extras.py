"""Libraries that only some users need."""

from importlib import import_module
from types import ModuleType

from mlis.errors import InputError


def import_extra(library: str, extra: str) -> ModuleType:
    try:
        return import_module(library)
    except ImportError as error:
        raise InputError(
            f"this needs {library}, which could not be imported ({error}). Install it with: pip install {library} "
            f'(or, in a checkout of mlis: pip install ".[{extra}]")'
        ) from None
