"""YAML as people type it, with a line number for every key."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from pvfleet.errors import InputError, located
from pvfleet.readers.encoding import to_utf8
from pvfleet.readers.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES

KeyPath = tuple[str | int, ...]
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NUMBER_OR_TRUTH = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?(e[+-]?[0-9]{1,2})?|true|false", re.IGNORECASE)
_NULLS = ("", "~", "null", "Null", "NULL")


@dataclass(frozen=True)
class Document:
    """Scalars stay text, for the schema to convert: YAML's own rules read 10:30 as 630 and a column "NO" as false."""

    path: Path
    content: dict[str, Any]
    lines: dict[KeyPath, int]


def read_yaml(path: Path) -> Document:
    """Reads a YAML file of keys and values, within the limits on size and depth. An error names the line."""
    with located(str(path)):
        try:
            if path.stat().st_size > MAX_YAML_BYTES:
                raise InputError("it is over the limit of 1 MiB for a plant file. Is it a data file?")
            utf8, encoding = to_utf8(path.read_bytes())
            if not encoding.startswith(("ascii", "utf", "cp1252")):
                raise InputError("it is in a code page that cannot be told for sure. Save it as UTF-8.")
            text = utf8.decode().replace("\xa0", " ")
            _check_depth(text)
            root = yaml.compose(text, Loader=_LOADER)
        except OSError as error:
            raise InputError(f"it cannot be read: {error.strerror}.") from None
        except yaml.YAMLError as error:
            raise InputError(_syntax_message(error, text)) from None
        lines: dict[KeyPath, int] = {}
        content = _Builder(lines).build(root, ()) if root else None
        if not isinstance(content, dict | None):
            raise InputError("it must hold keys and values, like name: My plant.")
        return Document(path, content or {}, lines)


def _check_depth(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=_LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_YAML_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {MAX_YAML_DEPTH} levels. Check its brackets.")


def _syntax_message(error: yaml.YAMLError, text: str) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return "it is not a text file. Save it as UTF-8."
    number = error.problem_mark.line
    line = "".join(text.split("\n")[number : number + 1])
    if "\t" in line:
        hint = "Indent with spaces, not tabs."
    elif "\\" in line:
        hint = "Write paths with / or put them in single quotes."
    elif any(sign in line for sign in "*%"):
        hint = 'Put a value that starts with * or % in quotes, like "*_poa".'
    else:
        hint = "Check the indentation, brackets and quotes on and above this line."
    return f"line {number + 1}: this is not valid YAML ({error.problem}). {hint}"


class _Builder:
    def __init__(self, lines: dict[KeyPath, int]) -> None:
        self.lines = lines
        self.values = 0

    def build(self, node: yaml.Node, path: KeyPath) -> Any:
        self.values += 1
        if self.values > MAX_YAML_VALUES or len(path) > MAX_YAML_DEPTH:
            raise InputError(
                f"it expands past the limit of {MAX_YAML_VALUES:,} values or {MAX_YAML_DEPTH} levels. "
                "Use fewer aliases."
            )
        self.lines.setdefault(path, node.start_mark.line + 1)
        if not node.tag.endswith((":str", ":seq", ":map")):
            raise InputError(f"line {node.start_mark.line + 1}: tags such as {node.tag} are not allowed. Remove it.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if getattr(node, "style", None):  # in quotes
            return node.value
        if path[:1] == ("custom",) and _NUMBER_OR_TRUTH.fullmatch(node.value):  # no schema converts this block
            return json.loads(node.value.lower())
        return None if node.value in _NULLS else node.value

    def _mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, Any]:
        """A mapping's keys and values. Its explicit keys override those that it inherits with `<<`."""
        inherited: dict[str, Any] = {}
        explicit: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, line = key_node.value, key_node.start_mark.line + 1
            if not isinstance(key, str):
                raise InputError(f"line {line}: a key must be plain text. Put a value with {{ }} in quotes.")
            if key in explicit:
                raise InputError(f'line {line}: "{key}" is given twice. Keep one.')
            self.lines[(*path, key)] = line
            value = self.build(value_node, (*path, key))
            parents = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(parent, dict) for parent in parents):
                for parent in parents:
                    inherited = parent | inherited
            else:
                explicit[key] = value
        return inherited | explicit
