"""Methods by name."""

import json
from collections.abc import Mapping
from typing import Any

from mlis.errors import InputError, choices
from mlis.methods.ams import Ams
from mlis.methods.auto import Auto
from mlis.methods.bayesian_preimage import BayesianPreimage
from mlis.methods.cross_entropy import CrossEntropy
from mlis.methods.density.method import SequentialGp
from mlis.methods.flow import Flow
from mlis.methods.form import Form
from mlis.methods.icered import Icered
from mlis.methods.importance import Importance
from mlis.methods.inverse_map.method import InverseMap
from mlis.methods.ips import Ips
from mlis.methods.lais import Lais
from mlis.methods.line_sampling import LineSampling
from mlis.methods.lsis import Lsis
from mlis.methods.method import Method
from mlis.methods.monte_carlo import MonteCarlo
from mlis.methods.smc import Smc
from mlis.methods.sorm import Sorm
from mlis.methods.splitting import Splitting
from mlis.methods.subset import Subset
from mlis.settings import refuse_misspelt

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Auto,
        InverseMap,
        MonteCarlo,
        Importance,
        BayesianPreimage,
        CrossEntropy,
        Flow,
        Form,
        Sorm,
        LineSampling,
        Lsis,
        Lais,
        Icered,
        Subset,
        Smc,
        Ips,
        Splitting,
        Ams,
    )
}


def canonical(name: object) -> str:
    return str(name).strip().casefold().replace("_", "-")


def read_method(content: object) -> Method:
    """The method that a user gave: an object, a name, or a mapping of `name` and settings."""
    if isinstance(content, Method):
        return content
    if is_for_density(content):
        raise InputError(f"{SequentialGp.name} gives a density, not a probability. Use `mlis density`, or auto.")
    name, settings = _split(content)
    if canonical(name) not in METHODS:
        raise InputError(f"unknown method '{name}'. {choices(name, METHODS)}")
    return METHODS[canonical(name)].read(settings)


def read_density_method(content: object) -> SequentialGp:
    if isinstance(content, SequentialGp):
        return content
    if not is_for_density(content):
        raise InputError(f"the one method for a density is {SequentialGp.name}.")
    return SequentialGp.read(_split(content, SequentialGp.name)[1])


def is_for_density(content: object) -> bool:
    """A density has one method, so its settings need no name beside them."""
    if isinstance(content, Mapping) and canonical(content.get("name", "auto")) == "auto":
        return any(key in SequentialGp.model_fields for key in content)
    return isinstance(content, SequentialGp) or canonical(_split(content)[0]) == SequentialGp.name


def _split(content: object, default: str | None = None) -> tuple[object, dict[str, Any]]:
    settings = dict(content) if isinstance(content, Mapping) else {"name": content}
    if "name" not in settings and default is None:
        refuse_misspelt(settings, "name")
        raise InputError("the key 'name' is missing. It names the method that the settings are for.")
    return settings.pop("name", default), settings


def written(method: Method | SequentialGp) -> dict[str, Any]:
    """As `read_method` takes it, ready for JSON. Defaults are left out, so that a new setting changes nothing."""
    fields = type(method).model_fields
    settings = {name: value for name, value in method if value != fields[name].default}
    return {"name": method.name} | json.loads(json.dumps(settings, default=lambda law: law.to_dict()))
