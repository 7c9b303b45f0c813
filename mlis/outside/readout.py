"""Reading a run's outputs from what a solver wrote: a JSON object, `name = value` lines, or one number."""

import codecs
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlis.errors import choices
from mlis.outside.tasks import CrashError

# Fortran writes 1.0D+03, and drops the letter from an exponent of three digits: 1.0-100.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?|[-+]?(?:nan|inf|infinity)", re.I)
_ASSIGNMENT = re.compile(r"\s*([^\W\d]\w*)\s*=(.*)")
_UNIT = re.compile(r"(?!nan|inf|[ed](?:[-+]?\d|$)|.*10[*^])[(\[]?(?:[^\W\d]|[%°]).*", re.I)


def read_outputs(content: bytes, wanted: Sequence[str], source: str) -> dict[str, np.ndarray]:
    """`source` is what to call the content in a `CrashError`."""
    utf16 = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = content.decode("utf-16" if utf16 else "utf-8-sig", "replace").replace("−", "-")
    if not text.strip():
        raise CrashError(f"{source} is empty")
    lines = text.splitlines()
    found = {match[1]: match[2] for line in lines if (match := _ASSIGNMENT.match(line))} | _json_objects(text)
    alone = [line for line in lines if _NUMBER.fullmatch(line.strip())]
    if len(alone) == 1 and not text.lstrip().startswith("{"):
        found.setdefault("y", alone[0])
    if not found:
        raise CrashError(f"{source} holds no JSON object, `name = value` lines or single number, but {text[:60]!r}")
    return picked(found, wanted, source)


def picked(found: Mapping[str, Any], wanted: Sequence[str], source: str) -> dict[str, np.ndarray]:
    outputs = {}
    for name in wanted:
        if name not in found:
            raise CrashError(f"{source} has no '{name}'. {choices(name, found)}".removesuffix("."))
        try:
            value = np.array(_numbers(found[name]), dtype=float)
        except (TypeError, ValueError, OverflowError, RecursionError):
            shown = str(found[name]).strip()[:60]
            raise CrashError(f"{source} gives '{name}' as {shown!r}, which is not a number or a list of them") from None
        if np.isnan(value).any() or not value.size:
            raise CrashError(f"{source} gives NaN or nothing for '{name}'")
        outputs[name] = value.reshape(()) if value.shape == (1,) else value
    return outputs


def _json_objects(text: str) -> dict[str, Any]:
    """The entries of the objects that start a line, so that a log may surround them. The last of a name holds."""
    found: dict[str, Any] = {}
    end = 0
    for opening in re.finditer(r"^[ \t]*\{", text, re.MULTILINE):
        if opening.start() >= end:
            try:
                entries, end = json.JSONDecoder().raw_decode(text, opening.end() - 1)
            except (ValueError, RecursionError):
                continue
            found |= entries
    return found


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    if not isinstance(value, str):
        return value
    words = re.split("[#!]", value)[0].strip().rstrip(",;").split()
    while len(words) > 1 and _UNIT.fullmatch(words[-1]):
        words.pop()
    text = " ".join(words)
    # Only inside brackets does a comma separate: 1,5 may be a number with a decimal comma.
    words = text[1:-1].replace(",", " ").split() if text[:1] + text[-1:] == "[]" else words
    return [_number(word) for word in words] if len(words) != 1 else _number(words[0])


def _number(word: str) -> float:
    if not (match := _NUMBER.fullmatch(word)):
        raise ValueError(word)
    return float(f"{match[1]}e{match[2] or match[3] or 0}" if match[1] else word)
