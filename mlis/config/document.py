"""Strict YAML (and so JSON) as plain data, with the line of every key."""

import re
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from mlis.errors import InputError, KeyPath
from mlis.settings import MaybeThousands, refuse_decimal_commas

MAX_DEPTH = 30
MAX_VALUES = 500_000
"""Counted with aliases expanded, which stops a small file from growing without bound."""

_TAG = "tag:yaml.org,2002:"
_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass
class Document:
    content: Any
    name: str
    places: dict[KeyPath, str] = field(default_factory=dict)
    """Where each key was written."""

    def place_of(self, path: KeyPath) -> str:
        """The place of the key, or else of the nearest one above it."""
        prefixes = (path[:length] for length in range(len(path), 0, -1))
        return next((self.places[prefix] for prefix in prefixes if prefix in self.places), self.name)


def parse_document(text: str, name: str) -> Document:
    # Reading is slow, so a list that is too long is known by its commas or its lines.
    if max(text.count(","), text.count("\n")) > MAX_VALUES:
        raise InputError(f"it has more than {MAX_VALUES:,} values or lines. Put data in a table.", source=name)
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = MAX_DEPTH
    try:
        root = yaml.compose(text)
    except YAMLError as error:
        raise _syntax_error(error, text, name) from None
    document = Document(None, name)
    if root is not None:
        document.content = _Builder(yaml, document, text).value(root, ())
    return document


class _Builder:
    def __init__(self, yaml: YAML, document: Document, text: str) -> None:
        self._text = text
        self._yaml = yaml
        self._document = document
        self._count = 0

    def value(self, node: Node, path: KeyPath) -> Any:
        self._count += 1
        if self._count > MAX_VALUES or len(path) > MAX_DEPTH:
            cause = f"with its aliases expanded, it has more than {MAX_VALUES:,} values or {MAX_DEPTH} levels."
            raise InputError(cause, source=self._place(node))
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        if isinstance(node, SequenceNode):
            self._check_commas(node, path)
            self._document.places.update({(*path, i): self._place(item) for i, item in enumerate(node.value)})
            return [self.value(item, (*path, i)) for i, item in enumerate(node.value)]
        kind = str(node.tag).removeprefix(_TAG)
        try:
            # Decimal numbers and words such as `no` mean the same whichever YAML version the file declares.
            if not getattr(node, "style", None) and _DECIMAL.fullmatch(node.value):
                if re.fullmatch(r"[1-9][0-9]{0,2}\.000", node.value):
                    return MaybeThousands(node.value)
                return int(node.value) if node.value.lstrip("+-").isdigit() else float(node.value)
            if kind in ("str", "timestamp", "value") or (
                kind == "bool" and node.value.lower() not in ("true", "false")
            ):
                return _joined(node.value)
            if kind in ("int", "float", "bool", "null"):
                return self._yaml.constructor.construct_object(node)
        except (ValueError, KeyError, YAMLError):
            pass
        raise InputError(f"cannot read '{node.value[:40]}' as '{kind}'.", path, self._place(node))

    def _mapping(self, node: MappingNode, path: KeyPath) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key, item in node.value:
            if not isinstance(key.value, str):
                raise InputError("a key must be a name.", path, self._place(key))
            sources = item.value if isinstance(item, SequenceNode) else [item]
            if str(key.tag) == f"{_TAG}merge" and all(isinstance(source, MappingNode) for source in sources):
                for source in reversed(sources):  # the earlier ones win
                    merged |= self.value(source, (*path, "<<"))
                continue
            name = _joined(key.value)  # as it was spelled: `null` and `true` are names too
            if name in own:
                cause = f"the key '{name}' is given twice; the first is on line {lines[name]}."
                raise InputError(cause, path, self._place(key))
            lines[name] = key.start_mark.line + 1
            self._document.places[(*path, name)] = self._place(key)
            own[name] = self.value(item, (*path, name))
        return merged | own

    def _check_commas(self, node: SequenceNode, path: KeyPath) -> None:
        if node.flow_style and all(isinstance(item, ScalarNode) and not item.style for item in node.value):
            try:
                refuse_decimal_commas(self._text[node.start_mark.index + 1 : node.end_mark.index - 1].split(","))
            except InputError as error:
                raise InputError(error.cause, path, self._place(node)) from None

    def _place(self, node: Node) -> str:
        return f"{self._document.name}, line {node.start_mark.line + 1}"


def _joined(text: str) -> str:
    """JSON writes some characters as two escapes, which YAML leaves apart."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _syntax_error(error: YAMLError, text: str, name: str) -> InputError:
    mark = getattr(error, "problem_mark", None)
    problem = " ".join(str(getattr(error, "problem", None) or getattr(error, "reason", error)).split())
    if mark is None:
        line = text[: getattr(error, "position", 0)].count("\n")
        return InputError(f"this is not YAML text: {problem}.", source=f"{name}, line {line + 1}")
    if problem.startswith("maximum depth"):
        return InputError(f"it nests more than {MAX_DEPTH} levels deep.", source=f"{name}, line {mark.line + 1}")
    hint = ""
    if re.search(r"but got '\['|undefined alias|block end|mapping values", problem):
        hint = " Check the indentation, and quote the expression if it has brackets, commas or colons."
    elif (opened := getattr(error, "context_mark", None)) is not None and opened.line != mark.line:
        hint = f" Look at what was opened on line {opened.line + 1}."
    return InputError(f"this is not valid YAML: {problem}.{hint}", source=f"{name}, line {mark.line + 1}")
