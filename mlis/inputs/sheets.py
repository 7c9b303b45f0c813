"""A CSV or xlsx file as rows of cells, however it was saved."""

import codecs
import csv
import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlis.errors import InputError

Cell = str | float
"""Text without the spaces around it, or a number that a workbook stored as one."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Sheet:
    rows: list[tuple[int, list[Cell]]]
    """The rows that are not empty, each with the number that an editor shows."""
    name: str | None = None
    delimiter: str | None = None


def read_sheets(path: Path) -> list[Sheet]:
    """The sheets of a workbook; or a text file, once for each delimiter that it may have."""
    try:
        content = path.read_bytes() if path.is_file() else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if content is None:
        raise InputError(f"there is no file {path}.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain xlsx, or as CSV.")
    return _splittings(_decoded(content, path), path)


def _decoded(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is neither CSV text nor an xlsx workbook.")
    return text.replace("\ufeff", "")


def _splittings(text: str, path: Path) -> list[Sheet]:
    stated = re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE)
    sheets: list[Sheet] = []
    fault = ""
    for delimiter in [stated[1]] if stated else _DELIMITERS:
        if sheets and delimiter not in text:
            continue
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            fault = str(error)
            continue
        sheets.append(Sheet([(number, list(row)) for number, row in rows if any(row)], delimiter=delimiter))
    if not sheets:
        raise InputError(f"cannot read {path} as CSV: {fault}.")
    return sheets


def _workbook(content: bytes, path: Path) -> list[Sheet]:
    import openpyxl

    def cells(computed: bool) -> dict[str, list[Any]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write a wrong size
        return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            computed, written = cells(True), cells(False)
    except Exception:  # a damaged archive can fail in any way
        raise InputError(f"{path} is damaged, or is not an xlsx workbook. Save it as xlsx or CSV.") from None
    sheets = []
    for name in computed:
        rows = [list(map(_cell, *pair)) for pair in zip(computed[name], written[name], strict=True)]
        sheets.append(Sheet([(n, row) for n, row in enumerate(rows, 1) if any(cell != "" for cell in row)], name))
    return sheets


def _cell(computed: Any, written: Any) -> Cell:
    value = computed.value
    if value is None:
        # A formula that was never computed must not pass for an empty cell.
        return "" if written.value is None or computed.data_type == "str" else str(written.value)
    return float(value) if type(value) in (int, float) else str(value).strip()
