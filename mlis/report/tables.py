"""The page's tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mlis.report.details import Details
from mlis.report.numbers import chance, number, percent, shown
from mlis.report.tail import tail_levels

_SHOWN_INPUTS = 12
_SHOWN_MODES = 8
_INPUTS_OF_A_MODE = 4
_SHOWN_DIAGNOSTICS = 60
_RUNS = {
    "total": "Model runs",
    "training": "… for training",
    "gradient": "… for gradients",
    "crashed": "… that crashed",
    "rounds": "Rounds of runs",
    "reused": "Earlier runs reused",
}


class Table(NamedTuple):
    section: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    note: str = ""


def tables(data: dict[str, Any], details: Details) -> list[Table]:
    found = [_tail(data), _design_point(data), _modes(data), _runs(data), _diagnostics(data), *_recipe(data, details)]
    return [table for table in found if table.rows]


def by_importance(data: dict[str, Any]) -> list[str]:
    shares = data.get("importance") or {}
    return sorted({**shares, **(data.get("design_point") or {})}, key=lambda name: -(shares.get(name) or 0))


def _tail(data: dict[str, Any]) -> Table:
    levels = tail_levels(data.get("grid", []), data.get("exceedance", []))
    rows: list[tuple[str, ...]] = [(chance(share, digits=1), number(value)) for share, value in levels.items()]
    return Table("exceedance", ("Probability", f"that {data.get('output')} is above"), rows)


def _design_point(data: dict[str, Any]) -> Table:
    names, shares, point = by_importance(data), data.get("importance") or {}, data.get("design_point") or {}
    rows: list[tuple[str, ...]] = [
        (name, percent(shares.get(name)), shown(point.get(name))) for name in names[:_SHOWN_INPUTS]
    ]
    note = "The design point is the most likely way to fail, in the inputs' own units." if point else ""
    note += _left_out(len(names) - _SHOWN_INPUTS)
    return Table("importance", ("Input", "Importance", "Design point"), rows, note)


def _modes(data: dict[str, Any]) -> Table:
    modes, names = data.get("modes") or [], by_importance(data)[:_INPUTS_OF_A_MODE]
    rows = [
        (str(place), percent(mode["share"]), *(shown(mode["point"].get(name)) for name in names))
        for place, mode in enumerate(modes[:_SHOWN_MODES] if len(modes) > 1 else [], 1)
    ]
    note = f"There are {len(modes)} ways to fail. Each is given by its most likely point, and its share of the total."
    return Table("importance", ("Mode", "Share", *names), rows, note + _left_out(len(modes) - _SHOWN_MODES))


def _runs(data: dict[str, Any]) -> Table:
    runs = data["model_runs"]
    return Table("diagnostics", ("Cost", ""), [(_RUNS.get(key, key), shown(runs[key])) for key in runs if runs[key]])


def _diagnostics(data: dict[str, Any]) -> Table:
    rows = list(_flattened(data["diagnostics"]))
    return Table("diagnostics", ("Check", ""), rows[:_SHOWN_DIAGNOSTICS], _left_out(len(rows) - _SHOWN_DIAGNOSTICS))


def _recipe(data: dict[str, Any], details: Details) -> list[Table]:
    recipe = details.recipe
    given = {"method": recipe.get("method") or data["method"], "budget": recipe.get("budget")}
    rows = list(_flattened({key: value for key, value in given.items() if value is not None}))
    rows += [("seed", str(data["seed"])), *([("device", str(recipe["device"]))] if "device" in recipe else [])]
    versions: list[tuple[str, ...]] = list(recipe.get("versions", {}).items())
    return [Table("repeat", ("Setting", ""), rows), Table("repeat", ("Version", ""), versions)]


def _flattened(values: dict[Any, Any], above: str = "") -> Iterator[tuple[str, ...]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", shown(value)


def _left_out(count: int) -> str:
    return f" The result's JSON has {count:,} more." if count > 0 else ""
