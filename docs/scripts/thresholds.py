"""Writes docs/thresholds.md from the code. A threshold is a module's constant that has a docstring."""

import ast
import inspect
from collections.abc import Iterator, Mapping
from datetime import timedelta
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import pvfleet

PAGE = Path(__file__).resolve().parents[1] / "thresholds.md"
SECTIONS = {
    "Reading files": "readers/**/*.py",
    "Fetching": "sources/**/*.py",
    "Validation": "methods/quality/**/*.py",
    "Clocks": "methods/clocks/**/*.py",
    "Sensors": "methods/sensors/**/*.py",
    "Corrections": "methods/conditioning/**/*.py",
    "Findings": "methods/findings/**/*.py",
    "Equipment": "methods/equipment/**/*.py",
    "The healthy plant": "methods/healthy/**/*.py",
    "Faults": "methods/account/**/*.py",
    "Strings and trackers": "methods/devices/**/*.py",
    "Performance": "methods/performance/**/*.py",
    "Degradation and soiling": "methods/trends/**/*.py",
    "Money and the work list": "methods/operations/**/*.py",
    "Capacity tests": "methods/capacity/**/*.py",
    "Guarantees": "methods/guarantees/**/*.py",
    "Inverters": "methods/inverters/**/*.py",
    "Commissioning": "methods/commissioning/**/*.py",
    "Shared by several methods": "methods/*.py",
}
INTRODUCTION = """\
# Thresholds

These fixed limits decide what pvfleet flags, reports and leaves out. The limits that you can set are keys of the
[plant file](plant-file.md).

A share is a fraction of 1, so 0.05 means 5 %. Each heading names a file under `src/pvfleet/`, where you can read the
whole rule. `make thresholds` writes this page from that code.
"""


def documented_constants(source: str) -> Iterator[tuple[str, str]]:
    """The name and the docstring of each."""
    for statement, following in pairwise(ast.parse(source).body):
        match statement, following:
            case (
                ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)),
                ast.Expr(value=ast.Constant(value=str(docstring))),
            ) if name.isupper():
                yield name, " ".join(inspect.cleandoc(docstring).split())


def shown(value: object) -> str:
    match value:
        case float() | int():
            return f"{value:,.10g}".replace("-", "−") if abs(value) >= 1e-4 or not value else f"{value:g}"
        case timedelta():
            units = (("d", timedelta(days=1)), ("h", timedelta(hours=1)), ("min", timedelta(minutes=1)))
            return next((f"{value // size} {unit}" for unit, size in units if not value % size), f"{value.seconds} s")
        case Mapping():
            return "; ".join(f"{shown(key)}: {shown(item)}" for key, item in value.items())
        case tuple() | list():
            return "; ".join(f"({shown(item)})" if isinstance(item, tuple) else shown(item) for item in value)
    return str(value)


def table_of(file: Path) -> str:
    """A module's heading and its thresholds, or nothing if it has none."""
    path = file.relative_to(Path(pvfleet.__file__).parent)
    if not (constants := list(documented_constants(file.read_text(encoding="utf-8")))):
        return ""
    module = import_module(".".join(("pvfleet", *path.with_suffix("").parts)).removesuffix(".__init__"))
    rows = "".join(
        f"| {meaning.replace('|', '&#124;')} | {shown(getattr(module, name))} | `{name}` |\n"
        for name, meaning in constants
    )
    about = str(module.__doc__).partition("\n")[0]
    return f"\n### `{path.as_posix()}`\n\n{about}\n\n| Threshold | Value | Name |\n|---|---|---|\n{rows}"


def page() -> str:
    package = Path(pvfleet.__file__).parent
    sections = {title: "".join(map(table_of, sorted(package.glob(files)))) for title, files in SECTIONS.items()}
    return INTRODUCTION + "".join(f"\n## {title}\n{tables}" for title, tables in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
