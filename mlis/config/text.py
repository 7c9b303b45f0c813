"""A problem file's text, however an editor saved it."""

import os
import re
import unicodedata
from pathlib import Path

from mlis.errors import InputError
from mlis.inputs.encoding import encoding_of

MAX_BYTES = 5_000_000

_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""})
_LOOKALIKES = (
    (r"(?<!\w)[‐‑‒–—－]|(?<=[\d.][eE])[‐‑‒–—－](?=\d)", "-"),
    (r"： ?", ": "),
    (r"(?<!\w)[‘‚]|’(?!\w)", "'"),
    (r"[“”„]", '"'),
)
_PASTED = re.compile(r"(?m)^[ \t]*(```\w*[ \t]*$|//.*)")
"""Markdown's fences, and comment lines in JSON."""
_PHRASE = re.compile(r"[^\s\"'“”„,:{}\[\]#][^\n\"'“”„,:{}\[\]#]*")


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
    text = re.sub(r"\r\n?", "\n", text)
    if not text.isascii():
        text = _typed(text, path.parent)
    return _without_tabs(_PASTED.sub("", text), path)


def _decoded(content: bytes) -> str:
    if (encoding := encoding_of(content)) != "utf-8-sig":
        return content.decode(encoding)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252")  # what older Windows editors save


def _typed(text: str, folder: Path) -> str:
    """The text as a plain keyboard gives it. The name of a file is spelled as that file spells it."""
    parts, done = [], 0
    for phrase in _PHRASE.finditer(text):
        if "." in (written := phrase[0].rstrip()) and not written.isascii():
            # macOS keeps accents apart from their letters.
            spellings = (written, unicodedata.normalize("NFC", written), unicodedata.normalize("NFD", written))
            if name := next((name for name in spellings if os.path.lexists(folder / name)), None):
                parts += [_plain(text[done : phrase.start()]), name]
                done = phrase.start() + len(written)
    return "".join([*parts, _plain(text[done:])])


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))
    for pattern, plain in _LOOKALIKES:
        text = re.sub(pattern, plain, text)
    return text


def _without_tabs(text: str, path: Path) -> str:
    """YAML forbids tabs. They stand for spaces here, unless the nesting would depend on a guess at their width."""
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ [ \t]*[^\s#]", text) and not text.lstrip().startswith("{"):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError("this line is indented with a tab, and others with spaces.", source=f"{path}, line {line}")
    return re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text).replace("\t", " ")
