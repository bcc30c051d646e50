"""A hash of the code that a function can reach, found by reading its imports and running none of them."""

import ast
import hashlib
import inspect
import marshal
import re
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import TypeGuard

_IMPORT = re.compile(r"^[ \t]*((?:from[ \t]+[\w.]+[ \t]+)?import[ \t]+(?:\([^)]*\)|.*))", re.MULTILINE)
_NAMED_FILE = re.compile(r"""["']([\w-]+\.(?:html|typ|js|csv|json|sql|ya?ml|txt))["']""")
_INSTALLED = {sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")}


@dataclass(frozen=True)
class _Source:
    digest: str
    uses: list[Path]
    """The modules that it imports, and the templates beside it that it names."""


def code_version(function: Callable[..., object]) -> str:
    """Of the function, what it uses of its own module, and every module which that imports.

    Libraries are left out, and so is a `section` in its decorator, which only draws.
    """
    path = Path(inspect.getfile(function))
    if not path.is_file():  # typed into a notebook
        return _hash([marshal.dumps(function.__code__).hex()])
    return _version_of({function.__qualname__.partition(".")[0]}, path)


def helpers_version(path: Path) -> str:
    """Of all in a user's module but its analyses and their sections.

    A factory's argument, or a function that a decorator adds to a list, reaches an analysis that never names it.
    """
    body = ast.parse(path.read_bytes()).body
    drawing = {ast.unparse(own.value) for node in body for own in ast.walk(node) if _is_section(own)}
    defined = (own for own in body if isinstance(own, ast.FunctionDef | ast.ClassDef) and not _is_analysis(own))
    assigned = (own for node in body if isinstance(node, ast.Assign | ast.AnnAssign) for own in ast.walk(node))
    names = {own.name for own in defined} | {own.id for own in assigned if isinstance(own, ast.Name)}
    return _version_of(names - drawing, path)


def _is_section(node: ast.AST) -> TypeGuard[ast.keyword]:
    return isinstance(node, ast.keyword) and node.arg == "section"


def _is_analysis(node: ast.FunctionDef | ast.ClassDef) -> bool:
    return any("plant_asset" in ast.unparse(own) for own in node.decorator_list)


def _version_of(wanted: set[str], path: Path) -> str:
    module, used = _without_sections(path.read_bytes()), list[ast.stmt]()
    while more := [node for node in module.body if node not in used and _is_needed(node, wanted)]:
        used += more
        wanted |= {node.id for statement in more for node in ast.walk(statement) if isinstance(node, ast.Name)}
    texts = [ast.dump(node) for node in used]
    inner = [node for statement in used for node in ast.walk(statement)]
    imported = [file for _, file in _imports(inner, path)]
    imported += [file for name, file in _imports(module.body, path) if name in wanted or name == "*"]
    return _hash([*sorted(texts), files_version([*imported, *_named_files(" ".join(texts), path)])])


@lru_cache(8)
def _without_sections(source: bytes) -> ast.Module:
    module = ast.parse(source)
    for node in module.body:
        for call in (own for own in getattr(node, "decorator_list", ()) if isinstance(own, ast.Call)):
            call.keywords = [keyword for keyword in call.keywords if not _is_section(keyword)]
    return module


def files_version(paths: Iterable[Path], with_pvfleet: bool = True) -> str:
    """Of these files and all that they use."""
    found: dict[Path, _Source] = {}
    waiting = list(paths)
    while waiting:
        if (path := waiting.pop()) not in found and (with_pvfleet or not _is_pvfleet(path)):
            found[path] = _source(path, path.stat().st_mtime_ns)
            waiting += found[path].uses
    return _hash(sorted(source.digest for source in found.values()))


def _hash(texts: list[str]) -> str:
    return hashlib.sha256(" ".join([_release(), *texts]).encode()).hexdigest()[:20]


@cache
def _release() -> str:
    return version("pvfleet")


def _is_needed(node: ast.stmt, wanted: set[str]) -> bool:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name in wanted
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return any(isinstance(name, ast.Name) and name.id in wanted for own in targets for name in ast.walk(own))
    return not isinstance(node, ast.Import | ast.ImportFrom)


@cache
def _source(path: Path, modified: int) -> _Source:
    """Only the import statements are parsed, which is ten times as fast as parsing it all."""
    content = path.read_bytes()
    text, statements = content.decode(errors="replace") if path.suffix == ".py" else "", list[ast.stmt]()
    for statement in _IMPORT.findall(text):
        with suppress(SyntaxError):  # a line of a docstring
            statements += ast.parse(statement).body
    uses = [*(file for _, file in _imports(statements, path)), *_named_files(text, path)]
    return _Source(hashlib.sha256(content).hexdigest(), uses)


def _named_files(text: str, path: Path) -> list[Path]:
    return [file for name in _NAMED_FILE.findall(text) if (file := path.with_name(name)).is_file()]


def _imports(nodes: Iterable[ast.AST], path: Path) -> Iterator[tuple[str, Path]]:
    """Each name that is imported, and the file that it comes from."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            package, level = (node.module or "", node.level) if isinstance(node, ast.ImportFrom) else ("", 0)
            for alias in node.names:
                parts = tuple(filter(None, f"{package}.{alias.name}".split(".")))
                if file := _below(path.parents[level - 1], parts) if level else _module_file(parts, path.parent):
                    yield alias.asname or alias.name.partition(".")[0], file


def _module_file(parts: tuple[str, ...], near: Path) -> Path | None:
    if parts[0] == "pvfleet":
        folder = _pvfleet_folders().get(parts[1]) if len(parts) > 1 else None
        return _below(folder.parent, (folder.name, *parts[2:])) if folder else _below(_pvfleet_folders()[""], parts[1:])
    if parts[0] in sys.stdlib_module_names:
        return None
    # The user's own: beside this file, in the package that holds it, or anywhere but among the libraries.
    roots = [
        near,
        *(folder.parent for folder in (near, *near.parents) if folder.name == parts[0]),
        *_not_installed(parts[0]),
    ]
    return next(filter(None, (_below(root, parts) for root in roots)), None)


@cache
def _not_installed(package: str) -> list[Path]:
    with suppress(ImportError, ValueError):
        if spec := find_spec(package):
            places = spec.submodule_search_locations or [spec.origin or ""]
            return [Path(own).parent for own in places if own and not own.startswith(tuple(_INSTALLED))]
    return []


@cache
def _below(folder: Path, parts: tuple[str, ...]) -> Path | None:
    """The deepest module among `parts`, whose last may be a name within it."""
    for length in range(len(parts), 0, -1):
        place = folder.joinpath(*parts[:length])
        for file in (place / "__init__.py", place.with_name(f"{place.name}.py")):
            if file.is_file():
                return file
    return None


@cache
def _pvfleet_folders() -> dict[str, Path]:
    """In a checkout, some of its packages lie apart from the rest."""
    specs = {name: find_spec(f"pvfleet.{name}".rstrip(".")) for name in ("", "assets", "schemas", "pipelines")}
    return {name: Path(spec.origin).parent for name, spec in specs.items() if spec and spec.origin}


def _is_pvfleet(path: Path) -> bool:
    return any(folder in path.parents for folder in _pvfleet_folders().values())
