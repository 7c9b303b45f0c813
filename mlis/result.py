"""The answer of a run."""

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any, Literal

FORMAT = 1
_SHOWN_INPUTS = 4

Status = Literal["ok", "not-reached", "bounded", "unreliable"]

_MEANINGS: dict[Status, str] = {
    "ok": "ok",
    "not-reached": "not-reached (no failure was seen)",
    "bounded": "bounded (crashed runs leave the answer between two bounds)",
    "unreliable": "UNRELIABLE (do not trust the number or its interval)",
}


@dataclass(frozen=True, kw_only=True)
class Result:
    """A probability with its error bar and its verdict. The fields are the keys of `result.json`."""

    probability: float
    log10_probability: float | None
    interval: tuple[float, float] | None
    level: float
    relative_error: float | None
    status: Status
    kind: Literal["estimate", "approximation"]
    method: str
    reliability_index: float | None
    model_runs: dict[str, int]
    design_point: dict[str, Any] | None = None
    importance: dict[str, Any] | None = None
    modes: list[dict[str, Any]] | None = None
    curve: dict[str, list[float]] | None = None
    seed: int
    seconds: float
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that strict JSON can hold: None in place of NaN and infinities."""
        return {"format": FORMAT, **_plain(dataclasses.asdict(self))}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _choice(self) -> str:
        chosen, why = self.diagnostics.get("chosen"), self.diagnostics.get("why")
        return f" ({chosen}: {why})" if chosen else ""

    def __str__(self) -> str:
        runs = self.model_runs
        detail = ", ".join(
            f"{runs[key]:,} {key}" for key in ("training", "gradient", "crashed", "reused") if runs.get(key)
        )
        rows = [("probability", f"{self.probability:.4g}")]
        if self.interval is not None:
            rows.append((f"{self.level:.0%} interval", f"{self.interval[0]:.4g} to {self.interval[1]:.4g}"))
        if self.relative_error is not None:
            rows.append(("relative error", f"{100 * self.relative_error:.2g}%".replace("1e+02", "100")))
        if self.kind == "approximation" and self.reliability_index is not None:
            rows.append(("index β", f"{self.reliability_index:.4g}"))
        if shown := self._leading_inputs():
            rows.append(("design point", shown))
        rows += [
            ("status", _MEANINGS[self.status]),
            ("method", self.method + self._choice() + (" (an approximation)" if self.kind == "approximation" else "")),
            ("model runs", f"{runs['total']:,}" + (f" ({detail})" if detail else "")),
            ("seed", str(self.seed)),
            *(("warning", warning) for warning in self.warnings),
        ]
        return "\n".join(f"{label:<16}{text}" for label, text in rows)

    def _leading_inputs(self) -> str:
        """The inputs that matter most, each with its importance and, unless it is a vector, its value."""
        point, importance = self.design_point or {}, self.importance or {}
        names = sorted(importance, key=lambda name: -importance[name])[:_SHOWN_INPUTS]
        return ", ".join(
            name
            + (f" = {point[name]:.4g}" if isinstance(point.get(name), float) else "")
            + f" ({importance[name]:.0%})"
            for name in names
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
