"""A function in a user's file, which sees the file's neighbours while it runs and leaves no trace afterwards."""

import contextlib
import importlib.util
import sys
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from mlis.errors import InputError, choices, describe


class FileFunction:
    """It is pickled as the file's text, so that workers run what was loaded, whatever has been edited since."""

    def __init__(self, path: Path, name: str, source: bytes) -> None:
        self.path, self.name, self.source = path, name, source
        spec = importlib.util.spec_from_file_location(f"mlis_model_{uuid.uuid4().hex}", path)
        assert spec is not None
        module = importlib.util.module_from_spec(spec)
        self._imports = _Imports(path.resolve().parent, module)
        try:
            with self._imports:
                # Not through cached bytecode, which misses an edit made within the same second.
                exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"importing {path.name} raised {describe(error)}") from error
        if not callable(function := getattr(module, name, None)):
            known = [key for key, value in vars(module).items() if callable(value)]
            raise InputError(f"{path.name} has no function '{name}'. {choices(name, known)}")
        self.function: Callable[..., Any] = function
        self.call: Callable[..., Any] = self._imports(function)
        files = [getattr(other, "__file__", None) or "" for other in self._imports.own.values() if other is not module]
        self.neighbours = sorted(Path(file) for file in files if file.endswith(".py"))
        """The files beside it that it imported as it loaded."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.call(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFunction, (self.path, self.name, self.source)


class _Imports(contextlib.ContextDecorator):
    """While it is entered, a folder's modules can be imported. Two problems may each have their own `helpers.py`."""

    def __init__(self, folder: Path, module: ModuleType) -> None:
        self.own = {module.__name__: module}
        self._folder = folder
        self._lock = threading.Lock()
        self._depth = 0
        self._lent: list[str] = []
        self._modules_before = 0

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                sys.path.insert(0, str(self._folder))
                self._lent = [name for name in self.own if name not in sys.modules]
                sys.modules.update({name: self.own[name] for name in self._lent})
                self._modules_before = len(sys.modules)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                with contextlib.suppress(ValueError):
                    sys.path.remove(str(self._folder))
                if len(sys.modules) > self._modules_before:
                    self._adopt(list(sys.modules)[self._modules_before :])
                for name in self._lent:
                    if sys.modules.get(name) is self.own[name]:
                        del sys.modules[name]

    def _adopt(self, imported: list[str]) -> None:
        if any(Path(entry).resolve() == self._folder for entry in sys.path):
            return  # the user's own program can import them too, and must get the same ones
        for name in imported:
            package = name.partition(".")[0]
            if (package in self.own or package in imported) and self._is_neighbour(sys.modules.get(package)):
                self.own[name] = sys.modules[name]
                self._lent.append(name)

    def _is_neighbour(self, module: ModuleType | None) -> bool:
        spec = getattr(module, "__spec__", None)
        if spec is None or not (spec.origin or ".py").endswith(".py"):  # compiled code cannot be loaded twice
            return False
        places = spec.submodule_search_locations or [spec.origin or ""]
        return any(Path(place).parent == self._folder for place in places)
