"""A problem file's text, however an editor saved it."""

import codecs
import re
from pathlib import Path

from mlis.errors import InputError

MAX_BYTES = 5_000_000

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""})
_WORD_PROCESSED = ((r"(?<!\w)–", "-"), (r"[“”„]", '"'), (r"(?<!\w)[‘‚]|’(?!\w)", "'"))
"""Dashes and quotes, except within a word, where they may be part of a file's name."""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.", source=str(path)) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB.", source=str(path))
    try:
        text = _decoded(content)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError("this is not UTF-8 text. Save the file as UTF-8.", source=f"{path}, line {line}") from None
    text = re.sub(r"\r\n?", "\n", text).translate(_TYPOGRAPHY)
    for pattern, plain in _WORD_PROCESSED:
        text = re.sub(pattern, plain, text)
    # YAML forbids a tab in indentation, where its width is a guess. Elsewhere it is just a space.
    return re.sub(r"(?m)^(\t*)(.*)$", lambda line: "    " * len(line[1]) + _spaced(line[2]), text)


def _decoded(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return content.decode(marked)
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")  # what older Windows editors save


def _spaced(line: str) -> str:
    body = line.lstrip(" \t")
    return line[: len(line) - len(body)] + body.replace("\t", " ")
