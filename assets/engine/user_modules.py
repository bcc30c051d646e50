"""Modules with a user's own analyses, each named as a .py file or as something to import."""

import sys
import sysconfig
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from itertools import takewhile
from modulefinder import ModuleFinder
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import Any

from pvfleet.errors import InputError
from pvfleet.storage.fingerprints import files_version, fingerprint

Analyses = Iterable[str | Path | ModuleType]
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def module_names(analyses: Analyses) -> tuple[str, ...]:
    """As text that finds the same modules from any process."""
    given = [analyses] if isinstance(analyses, str | Path | ModuleType) else analyses
    names = (module.__name__ if isinstance(module, ModuleType) else str(module) for module in given)
    return tuple(dict.fromkeys(str(Path(name).resolve()) if name.endswith(".py") else name for name in names if name))


def user_version(names: Sequence[str]) -> str:
    """It changes with their code and with that of the user's modules which they import. It runs none of it."""
    return files_version({path for name in names for path in _files_behind(name)})


def _files_behind(name: str) -> set[Path]:
    if (file := _file_of(name)) is None:
        return set()
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), file.parents))
    roots = [str(file.parent), *(str(folder.parent) for folder in packages[-1:]), *filter(None, sys.path)]
    roots = [root for root in roots if not root.startswith(_LIBRARY_FOLDERS) and not root.endswith("-packages")]
    finder = _ImportFinder(roots, excludes=["pvfleet"])
    with suppress(SyntaxError, ImportError, ValueError):  # loading the module will name the mistake
        finder.run_script(str(file))
    # Relative imports are not followed from a script, so its package counts whole.
    return {file, *finder.files, *(path for folder in packages[-1:] for path in folder.rglob("*.py"))}


class _ImportFinder(ModuleFinder):
    def __init__(self, path: list[str], excludes: list[str]) -> None:
        super().__init__(path, excludes=excludes)
        self.files: set[Path] = set()

    def load_module(self, fqname: str, fp: Any, pathname: str, file_info: Any) -> Any:
        self.files.update([Path(pathname)] if fp else [])
        return super().load_module(fqname, fp, pathname, file_info)

    def find_module(self, name: str, path: Any, parent: Any = None) -> Any:
        try:
            return super().find_module(name, path, parent)
        except AttributeError:  # ModuleFinder's, for a folder without __init__.py
            self.files.update(file for root in path or self.path for file in Path(root, name).rglob("*.py"))
            raise ImportError(name) from None


def _file_of(name: str) -> Path | None:
    if name.endswith(".py"):
        if Path(name).is_file():
            return Path(name)
        raise InputError(f"{name}: there is no such file of analyses.")
    if module := sys.modules.get(name):
        origin = getattr(module, "__file__", None)
        return Path(origin) if origin else None
    try:
        spec = find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if not (spec and spec.origin):
        raise InputError(f"{name}: there is no such module of analyses. Install it, or give the path of its .py file.")
    return Path(spec.origin)


def load_module(name: str) -> ModuleType:
    file = _file_of(name)
    try:
        return _from_file(name, user_version([name])) if name.endswith(".py") else import_module(name)
    except Exception as error:
        lines = [f", line {call.lineno}" for call in extract_tb(error.__traceback__) if call.filename == str(file)]
        problem = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{name}{''.join(lines[-1:])}: {problem}") from error


@cache
def _from_file(name: str, version: str) -> ModuleType:
    if (folder := str(Path(name).parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    spec = spec_from_file_location(f"analyses_{fingerprint(name)}", name)
    assert spec
    module = sys.modules[spec.name] = module_from_spec(spec)
    # From the source, since Python's own cache misses an edit of the same size within the same second.
    exec(compile(Path(name).read_bytes(), name, "exec"), vars(module))
    return module
