"""Pickling a job for another process, lambdas and closures included."""

import contextlib
import functools
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle

from mlis.errors import InputError, describe


def packed(job: object, function: object = None) -> bytes:
    """If `function` is the user's own, its code and its globals travel too, as they are now.

    A worker that imported its module anew would miss what has been set since, and on a cluster may not find it.
    """
    home = _home(function)
    if home is not None and home.__name__ not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(home)
        try:
            with contextlib.suppress(Exception):  # a global such as a lock: the worker must import the module
                return cloudpickle.dumps(job)
        finally:
            cloudpickle.unregister_pickle_by_value(home)
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        advice = 'Put it in a file and give it as "model.py:name", so that each worker loads it for itself.'
        raise InputError(f"the function cannot be sent to workers ({describe(error)}). {advice}", ("model",)) from None


def _home(function: object) -> ModuleType | None:
    """The module that defines a function, unless that is an installed library."""
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__module__", None) or ""
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & set(file.parts) or name.partition(".")[0] in _LIBRARIES
    return sys.modules[name] if file.suffix == ".py" and not installed else None


_LIBRARIES = sys.stdlib_module_names | {"mlis"}
