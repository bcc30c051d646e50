"""Modules with a user's own analyses, each named as a .py file or as something to import."""

import sys
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from traceback import extract_tb
from types import ModuleType

from pvfleet.assets.engine.code_version import files_version
from pvfleet.errors import InputError
from pvfleet.storage.fingerprints import fingerprint

Analyses = Iterable[str | Path | ModuleType]


def module_names(analyses: Analyses) -> tuple[str, ...]:
    """As text that finds the same modules from any process."""
    given = [analyses] if isinstance(analyses, str | Path | ModuleType) else analyses
    names = (own.__name__ if isinstance(own, ModuleType) else str(own) for own in given)
    return tuple(dict.fromkeys(str(Path(name).resolve()) if name.endswith(".py") else name for name in names if name))


def user_version(names: Sequence[str]) -> str:
    """It changes with their code, and runs none of it."""
    return files_version(filter(None, map(_file_of, names)), with_pvfleet=False)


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
        lines = [f", line {own.lineno}" for own in extract_tb(error.__traceback__) if own.filename == str(file)]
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
