"""A folder of plant files, each laid over `_defaults.yaml`."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pvfleet.errors import InputError, suggestion
from pvfleet.locations import is_remote, is_url
from pvfleet.readers.patterns import Listing, listing, matches
from pvfleet.readers.yaml_file import Document, KeyPath, read_yaml
from pvfleet.schemas.fetched import is_server_url
from pvfleet.schemas.plant import Plant
from pvfleet.variables import masked

Root = TypeVar("Root", bound=BaseModel)
SUFFIXES = (".yaml", ".yml")
_PLANT_ID = re.compile(r"\w[\w .()+&'-]{0,79}")
_JOINERS = "\u200c\u200d\u3000"  # invisible, and part of ordinary spelling in Persian, Indic scripts and Japanese
_MAX_ID_BYTES = 240
_QUOTED_VALUE_CHARS = 60  # how much of a bad value a message quotes


@dataclass(frozen=True)
class PlantFile:
    id: str
    path: Path
    plant: Plant

    def beside(self, suffix: str) -> Path:
        """A file that goes by the plant file's name, such as its reviews."""
        return self.path.with_name(self.id + suffix)

    def find(self, patterns: Sequence[str]) -> list[Path]:
        return list(self.listing(patterns))

    def listing(self, patterns: Sequence[str], is_archived: Callable[[str], bool] | None = None) -> Listing:
        """The files that `patterns` name, in natural order. A pattern that names none is an error, unless archived."""
        signatures: Listing = {}
        for pattern in patterns:
            files = listing(self.path.parent, text := self._spelled_out(pattern))
            if not files and not (is_archived and is_archived(pattern)):
                raise InputError(self._nothing_matches(pattern, text))
            signatures |= files
        return {path: signatures[path] for path in sorted(signatures, key=natural_order)}

    def names(self, pattern: str, label: str) -> bool:
        """Whether the pattern stands for a file with this label, be it there or not."""
        text = self._spelled_out(pattern)
        return matches(text if "://" in text else self.label(self.path.parent / text), label)

    def _spelled_out(self, pattern: str) -> str:
        text = pattern.replace("{plant}", self.id)
        return text if "://" in text else str(Path(text.replace("\\", "/")).expanduser())

    def _nothing_matches(self, pattern: str, text: str) -> str:
        if is_server_url(text):
            return f'"{masked(pattern)}" is on a server, from which only scada is fetched. Use a local file or S3.'
        if is_url(text):
            return f'no object matches "{pattern}". Check the bucket and the path.'
        folder = (self.path.parent / text).parent
        nearby = sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []
        hint = suggestion(Path(text).name, nearby) or "Paths are relative to the plant file."
        return f'no file matches "{pattern}". {hint}'

    def label(self, path: Path) -> str:
        """A name for a data file that stays the same when the fleet's folder moves."""
        if is_remote(path):
            return str(path)
        try:
            return Path(os.path.relpath(path, self.path.parent)).as_posix()
        except ValueError:  # another drive
            return path.as_posix()


def natural_order(path: Path | str) -> list[tuple[str, int]]:
    """A sort key under which june < june-corrected, and part 2 < part 10."""
    stem, suffix = os.path.splitext(str(path).lower())  # noqa: PTH122
    parts = [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d{0,18})", stem)]
    return [*parts, (suffix, 0), (str(path), 0)]


def plant_ids(folder: Path) -> list[str]:
    """Every plant of a fleet. Files that start with _ or . are not plants."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Point --plants at the folder with the plant files.")
    paths = (path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.is_dir())
    return sorted({path.stem for path in paths if not path.name.startswith(("_", "."))})


def is_plant_id(text: str) -> bool:
    """Whether a text can be a plant's id.

    It may have letters, marks and digits of any script. Of ASCII's punctuation, it may have only what is safe in a path
    and in a Dagster partition's key.
    """
    as_ascii = "".join("x" if not c.isascii() and (c.isprintable() or c in _JOINERS) else c for c in text)
    is_short = len(text.encode(errors="replace")) <= _MAX_ID_BYTES
    return bool(_PLANT_ID.fullmatch(as_ascii)) and is_short and ".." not in text and not text.endswith((" ", "."))


def yaml_named(folder: Path, stem: str) -> Path | None:
    """The YAML file with this stem, if there is one. Two that differ only in their suffix are an error."""
    candidates = [folder / f"{stem}{suffix}" for suffix in (*SUFFIXES, ".YAML", ".YML")]
    paths = [path for path in candidates if path.is_file()]
    if any(not path.samefile(paths[0]) for path in paths):
        raise InputError(f"{paths[0]}: {paths[1].name} has the same name. Rename or remove one.")
    return paths[0] if paths else None


def load_plant(folder: Path, plant_id: str) -> PlantFile:
    """Reads and validates a plant file. Its keys override those of `_defaults.yaml`, block by block."""
    if not is_plant_id(plant_id):
        raise InputError(
            f'{folder}: "{plant_id}" cannot be the id of a plant. '
            "Name its file with up to 80 letters, digits, spaces and the signs - _ . ( ) + & '."
        )
    path = yaml_named(folder, plant_id)
    if path is None:
        raise InputError(f"{folder / plant_id}.yaml: there is no such plant file.")
    defaults = yaml_named(folder, "_defaults")
    documents = [read_yaml(file) for file in (path, defaults) if file]
    content = _overlay(documents[1].content if defaults else {}, documents[0].content)
    keys = {key: value for key, value in content.items() if _is_set(key, value)}
    return PlantFile(plant_id, path, validated(Plant, keys, documents))


def validated(root: type[Root], content: dict[str, Any], documents: list[Document]) -> Root:
    """The content as a `root` model. An error names the file, the key and the line, which it finds in `documents`."""
    try:
        return root.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, so it is the more useful message.
        first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        raise InputError(masked(_explain(first, documents, root))) from None


def _is_set(key: str, value: object) -> bool:
    """A known block that is left empty counts as absent. An unknown one stays, so that it is reported."""
    return value is not None or key not in Plant.model_fields


def _overlay(defaults: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    merged = dict(defaults)
    for key, value in overrides.items():
        both_mappings = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _overlay(merged[key], value) if both_mappings else value
    return merged


def _explain(detail: ErrorDetails, documents: list[Document], root: type[BaseModel]) -> str:
    path: KeyPath = tuple(part for part in detail["loc"] if part != "[key]")
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    places = (
        f"{document.path}: {key} (line {document.lines[path[:length]]})"
        for length in range(len(path), 0, -1)
        for document in documents
        if path[:length] in document.lines
    )
    problem = _problem(detail, path, root).strip()
    return f"{next(places, documents[0].path)}: {problem}{'' if problem.endswith(('.', '?')) else '.'}"


def _problem(detail: ErrorDetails, path: KeyPath, root: type[BaseModel]) -> str:
    match detail["type"]:
        case "extra_forbidden" if (outer := str(path[-1]).partition(".")[0]) in _keys_at(path[:-1], root):
            inner = str(path[-1]).partition(".")[2]
            return (
                f'unknown key "{path[-1]}". A dot stands for a key within a key. Write it as {outer}: {{{inner}: ...}}'
            )
        case "extra_forbidden":
            return f'unknown key "{path[-1]}". {suggestion(str(path[-1]), _keys_at(path[:-1], root))}'
        case "missing":
            field = _keys_at(path[:-1], root).get(str(path[-1]))
            return f"is missing. Add it. {field.description or '' if field else ''}"
        case "value_error":
            return detail["msg"].removeprefix("Value error, ")
        case "model_type" | "dict_type":
            return f"must hold keys and values. {suggestion('', _keys_at(path, root))}"
        case "list_type":
            return 'must be a list. Start each entry with "- "'
        case "float_parsing" | "int_parsing":
            return f'"{detail["input"]}" is not a plain number. Write it like 7500 or 0.7, without a unit'
    value = "an empty value" if detail["input"] is None else f'"{str(detail["input"])[:_QUOTED_VALUE_CHARS]}"'
    return f"{detail['msg'].removeprefix('Input ')}, not {value}"


def _keys_at(path: KeyPath, root: type[BaseModel]) -> dict[str, Any]:
    """The fields of the block at `path`."""
    model: type[BaseModel] | None = root
    parts = iter(path)
    for part in parts:
        if model and isinstance(part, str) and part in model.model_fields:
            annotation = model.model_fields[part].annotation
            if get_origin(annotation) is dict:
                next(parts, None)  # the name that the user gave the entry
            model = _model_in(annotation)
    return dict(model.model_fields) if model else {}


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
