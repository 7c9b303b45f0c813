"""Input laws by name."""

from collections.abc import Mapping

from mlis.errors import InputError, choices
from mlis.inputs.distribution import Distribution
from mlis.inputs.families import LogNormal, Normal, Uniform

_FAMILIES: dict[str, type[Distribution]] = {law.family: law for law in (Normal, LogNormal, Uniform)}


def read_distribution(content: object) -> Distribution:
    """The law that a user gave, as an object or as the mapping of a problem file."""
    if isinstance(content, Distribution):
        return content
    if not isinstance(content, Mapping):
        raise InputError("expected a law, such as {dist: normal, mean: 0, std: 1}. Fixed values go under constants.")
    if "dist" not in content:
        raise InputError(f"the key 'dist' is missing. It names the law: {', '.join(_FAMILIES)}.")
    parameters = dict(content)
    name = str(parameters.pop("dist"))
    if name.casefold() not in _FAMILIES:
        raise InputError(f"unknown distribution '{name}'. {choices(name, _FAMILIES)}", ("dist",))
    return _FAMILIES[name.casefold()].read(parameters)
