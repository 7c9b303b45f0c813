"""Methods by name."""

import json
from collections.abc import Mapping
from typing import Any

from mlis.errors import InputError, choices
from mlis.methods.ams import Ams
from mlis.methods.auto import Auto
from mlis.methods.bayesian_preimage import BayesianPreimage
from mlis.methods.cross_entropy import CrossEntropy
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
    settings = dict(content) if isinstance(content, Mapping) else {"name": content}
    if "name" not in settings:
        raise InputError("the key 'name' is missing. It names the method that the settings are for.")
    name = settings.pop("name")
    if canonical(name) not in METHODS:
        raise InputError(f"unknown method '{name}'. {choices(name, METHODS)}")
    return METHODS[canonical(name)].read(settings)


def written(method: Method) -> dict[str, Any]:
    """As `read_method` takes it, ready for JSON. Defaults are left out, so that a new setting changes nothing."""
    fields = type(method).model_fields
    settings = {name: value for name, value in method if value != fields[name].default}
    return {"name": method.name} | json.loads(json.dumps(settings, default=lambda law: law.to_dict()))
