"""The parameters of a family that make some data likeliest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlis.errors import InputError, at
from mlis.inputs.marginal import Marginal
from mlis.inputs.scipy_laws import Continuous, scipy_family, shape_names
from mlis.inputs.tails import quietly
from mlis.settings import number

_LEAST_VALUES = 3


def fitted(law: type[Marginal], data: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of the fitted law. Of a SciPy family's parameters, those in `given` are held at their values."""
    held = {key: value for key, value in given.items() if key not in Marginal.model_fields}
    with at("fit"):
        if len(data) < _LEAST_VALUES or data.min() == data.max():
            found = f"there are only {len(data)}" if len(data) < _LEAST_VALUES else f"all are {data[0]:g}"
            raise InputError(f"a fit needs at least {_LEAST_VALUES} values, not all the same, but {found}.")
    if issubclass(law, Continuous) and law.family != "gamma":
        for key, value in held.items():
            with at(key):
                held[key] = number(value)
        found_keys = _by_scipy(law.scipy_name, data, {"loc": 0, "scale": 1} | held if law.family == "beta" else held)
    elif held:
        raise InputError("the fit finds this parameter. Give one or the other.", (next(iter(held)),))
    else:
        found_keys = _own_family(law.family, data)
    return {**found_keys, "data_range": (data.min(), data.max()), **given}


def _own_family(family: str, data: np.ndarray) -> dict[str, float]:
    match family:
        case "normal":
            return {"mean": data.mean(), "std": data.std()}
        case "uniform":
            return {"low": data.min(), "high": data.max()}
        case "gumbel":
            return _by_scipy("gumbel_r", data, {})
        case "exponential":
            _require(data, data >= 0, "an exponential variable is never negative")
            return {"mean": data.mean()}
        case "lognormal":
            _require(data, data > 0, "a lognormal variable is positive")
            return {"log_mean": np.log(data).mean(), "log_std": np.log(data).std()}
        case "weibull" | "gamma":
            _require(data, data > 0, f"a {family} variable is positive")
            shape, _, scale = _by_scipy("gamma" if family == "gamma" else "weibull_min", data, {"loc": 0}).values()
            return {"shape": shape, "scale": scale}
        case "bernoulli":
            _require(data, (data == 0) | (data == 1), "a bernoulli variable is 0 or 1")
            return {"p": data.mean()}
        case "poisson":
            _require(data, (data >= 0) & (data == data.round()), "a poisson variable is a count")
            return {"mu": data.mean()}
    raise InputError("of the discrete families, only bernoulli and poisson can be fitted.", ("fit",))


def _require(data: np.ndarray, allowed: np.ndarray, rule: str) -> None:
    if not allowed.all():
        raise InputError(f"{rule}, but the data hold {data[~allowed][0]:g}.", ("fit",))


def _by_scipy(name: str, data: np.ndarray, held: Mapping[str, float]) -> dict[str, float]:
    family, keys = scipy_family(name), [*shape_names(name), "loc", "scale"]
    if name == "beta":
        ends = held["loc"], held["loc"] + held["scale"]
        rule = f"this beta variable lies between {ends[0]:g} and {ends[1]:g} (loc and scale move those ends)"
        _require(data, (ends[0] < data) & (data < ends[1]), rule)
    # SciPy's search starts near 1 and has absolute tolerances, so it gets data of that size.
    centre = held.get("loc", float(np.median(data)))
    unit = held.get("scale") or float(np.abs(data - centre).mean())
    reduced = (data - centre) / unit
    fixed = {f"f{key}": {"loc": 0, "scale": 1}.get(key, value) for key, value in held.items()}
    try:
        with quietly():
            *shapes, loc, scale = found = family.fit(reduced, **fixed, optimizer=_search)
            possible = np.isfinite(family.logpdf(reduced, *found)).all()
    except (ArithmeticError, RuntimeError, ValueError):
        possible = False
    if not possible:
        raise InputError("no law of this family could be fitted. Try another, or hold other parameters.", ("fit",))
    return dict(zip(keys, [*shapes, centre + unit * loc, unit * scale], strict=True))


def _search(cost: Any, start: np.ndarray, args: tuple[Any, ...] = (), disp: int = 0) -> np.ndarray:
    """SciPy's own simplex search, held to more digits, and started again once since a simplex can stall."""
    from scipy.optimize import fmin

    for _ in range(2):
        start = fmin(cost, start, args=args, xtol=1e-8, ftol=1e-10, maxfun=2000, disp=disp)
    return start
