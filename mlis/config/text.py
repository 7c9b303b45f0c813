"""A problem file's text, however an editor saved it."""

import codecs
import re
import unicodedata
from pathlib import Path

from mlis.errors import InputError

MAX_BYTES = 5_000_000

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""})
_PASTED = (
    (r"(?<!\w)–", "-"),  # within a word, a dash or an apostrophe may be part of a file's name
    (r"(?<!\w)[‘‚]|’(?!\w)", "'"),
    (r"[“”„]", '"'),
    (r"(?m)^[ \t]*(```\w*[ \t]*$|//.*)", ""),  # Markdown's fences, and comment lines in JSON
)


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
    text = unicodedata.normalize("NFC", text)
    for pattern, plain in _PASTED:
        text = re.sub(pattern, plain, text)
    return _without_tabs(text, path)


def _decoded(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return content.decode(marked)
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")  # what older Windows editors save


def _without_tabs(text: str, path: Path) -> str:
    """YAML forbids tabs. They stand for spaces here, unless the nesting would depend on a guess at their width."""
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ [ \t]*[^\s#]", text) and not text.lstrip().startswith("{"):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError("this line is indented with a tab, and others with spaces.", source=f"{path}, line {line}")
    return re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text).replace("\t", " ")
