"""Named columns of numbers from a table as people save it. What could be read in two ways is refused."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from mlis.errors import InputError, choices
from mlis.inputs.numerals import Notation, readings
from mlis.inputs.sheets import Cell, Sheet, read_sheets

_TITLE_ROWS = 200
"""How far down the header is looked for."""
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|summe|mean|average)\s*:?", re.IGNORECASE)
_DECORATION = re.compile(r"|:?-+:?|```|[(\[](1/)?[^\d\W_].{0,20}[)\]]|[(\[][-%°]\D?[)\]]")
"""An empty cell, a rule, Markdown's fence, or a unit in brackets."""

_Rows = list[tuple[int, list[Cell]]]


@dataclass(frozen=True)
class Table:
    rows: list[int]
    """The number of each row in the file."""
    columns: dict[str, np.ndarray]
    """NaN stands for an empty cell, and for one that says that it is missing."""


def read_table(path: Path, names: Sequence[str], *, sheet: str | None = None, decimal: str | None = None) -> Table:
    """The columns `names`. Their header may lie under a title, and be in another letter case."""
    found, start = _find_header(_chosen(read_sheets(path), sheet, path), names, path)
    (header_number, header), place = found.rows[start], f"{path}, sheet {found.name}" if found.name else str(path)
    indices = _indices(header, names, f"{place}, row {header_number}")
    rows = [(n, row) for n, row in found.rows[start + 1 :] if row != header and not _is_remark(row)]
    for number, row in rows:
        if (cause := _misfit(row, header, found)) is not None:
            raise InputError(cause, source=f"{place}, row {number}")
    columns, elsewhere = {}, cache(partial(_usual_notation, rows, found))
    for name, index in indices.items():
        cells = [row[index] if index < len(row) else "" for _, row in rows]
        texts = (cell for cell in cells if isinstance(cell, str))
        notation = Notation(decimal, grouped=True) if decimal else Notation.shown_by(texts) or elsewhere()
        columns[name] = np.empty(len(rows))
        for i, cell in enumerate(cells):
            try:
                columns[name][i] = notation.read(cell) if isinstance(cell, str) else cell
            except InputError as error:
                raise InputError(
                    f"in the column '{name}', {error.cause}", source=f"{place}, row {rows[i][0]}"
                ) from None
    return Table([number for number, _ in rows], columns)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _folded(cell: Cell) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", _text(cell)).casefold()).strip("# \u200b")


def _filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def _is_remark(row: list[Cell]) -> bool:
    """A comment, or a row of units or rules. Data may also start with `#`, in a label or as a spreadsheet's error."""
    if all(isinstance(cell, str) and _DECORATION.fullmatch(cell) for cell in row):
        return True
    if not (first := _text(row[0])).startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?|##+", first):
        return False
    return not any(readings(_text(cell)) for cell in row[1:])


def _chosen(sheets: list[Sheet], name: str | None, path: Path) -> list[Sheet]:
    if name is None:
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name and _folded(sheet.name) == _folded(name)]:
        return chosen
    raise InputError(f"{path} has no sheet '{name}'. {choices(name, [s.name for s in sheets if s.name])}")


def _find_header(sheets: list[Sheet], names: Sequence[str], path: Path) -> tuple[Sheet, int]:
    """The sheet, or the way to split the text, and the row in it that names every column."""
    wanted, found = {_folded(name) for name in names}, []
    by_number = all(readings(name) for name in names)
    for sheet in sheets:
        head = [row for _, row in sheet.rows[:_TITLE_ROWS]]
        starts = [i for i, row in enumerate(head) if wanted <= set(map(_folded, row))]
        if by_number:
            starts = [i for i in starts if not _may_be_data(head[i], head[:i], names)]
        if starts:  # a title may repeat a column's name, but is not as wide as the header
            found.append((sheet, max(starts, key=lambda i: _filled(sheet.rows[i][1]))))
    if not any(sheet.rows for sheet in sheets):
        raise InputError(f"{path} is empty.")
    if not found and by_number:
        raise InputError(f"{path} has no column headed '{names[0]}'. A column goes by its header, not its position.")
    if not found:
        top = [row for sheet in sheets for _, row in sheet.rows[:20] if sheet.delimiter != " "]
        known = [_text(cell) for cell in max(top, key=_words, default=[]) if cell != ""]
        missing = next((name for name in names if _folded(name) not in map(_folded, known)), names[0])
        raise InputError(f"{path} has no column '{missing}'. {choices(missing, known)}")
    if len(found) > 1 and found[0][0].name is not None:
        listed = ", ".join(str(sheet.name) for sheet, _ in found)
        raise InputError(f"several sheets of {path} have '{names[0]}': {listed}. Say which sheet to read, or keep one.")
    # Spaces also part the words of a title, so they are the last resort.
    return max(found, key=lambda pair: (pair[0].delimiter != " ", _filled(pair[0].rows[pair[1]][1])))


def _may_be_data(row: list[Cell], above: list[list[Cell]], names: Sequence[str]) -> bool:
    """A header such as 2020 is a number, and a row of data may hold that number too."""
    if any(_filled(other) >= _filled(row) for other in above):
        return True
    return not _words(row) and any(name in map(str, range(len(row) + 1)) for name in names)  # perhaps a position


def _words(row: list[Cell]) -> int:
    return sum(isinstance(cell, str) and cell[:1].isalpha() for cell in row)


def _indices(header: list[Cell], names: Sequence[str], source: str) -> dict[str, int]:
    """The exact spelling wins, since N and n may both be wanted."""
    alike = defaultdict(list)
    for index, cell in enumerate(header):
        alike[_folded(cell)].append(index)
    taken: dict[int, str] = {}
    for name in names:
        matches = [i for i in alike[_folded(name)] if header[i] == name] or alike[_folded(name)]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are called '{name}'. Rename all but one.", source=source)
        if (other := taken.setdefault(matches[0], name)) != name:
            raise InputError(f"'{other}' and '{name}' each need a column, but only one fits them.", source=source)
    return {name: index for index, name in taken.items()}


def _misfit(row: list[Cell], header: list[Cell], sheet: Sheet) -> str | None:
    """Why the row is not one of data, or cannot be matched to the header."""
    if _SUMMARY.fullmatch(label := _text(next(cell for cell in row if cell != ""))):
        return f"the row '{label}' sums up the others, and would be taken for data. Remove it."
    if sheet.delimiter is None:
        return None
    if any(isinstance(cell, str) and cell.count("\n") and _swallows(cell, header, sheet.delimiter) for cell in row):
        return "a quotation mark is left open above or in this row, and joins several rows into one cell."
    if _filled(row[len(header) :]) or (sheet.delimiter == " " and _filled(row) != _filled(header)):
        advice = " Decimal commas need semicolons between the cells." if sheet.delimiter == "," else ""
        return f"this row has {len(row)} cells, and the header has {len(header)}.{advice}"
    return None


def _swallows(cell: str, header: list[Cell], delimiter: str) -> bool:
    """Whether a line within the cell looks like a row of its own."""
    lines = (line.split(delimiter) for line in cell.splitlines()[1:])
    return any(len(parts) == len(header) and any(readings(part.strip()) for part in parts) for parts in lines)


def _usual_notation(rows: _Rows, sheet: Sheet) -> Notation:
    """For a column that shows none: the table's; or else the point, unless semicolons cast doubt on it."""
    shown = Notation.shown_by(cell for _, row in rows for cell in row if isinstance(cell, str))
    return shown or Notation(None if sheet.delimiter == ";" else ".", grouped=False)
