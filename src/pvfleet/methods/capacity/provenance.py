"""What a result was made from, and how two versions of it differ."""

import json
from collections.abc import Iterator
from datetime import timedelta
from math import isclose
from typing import Any

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.quality.records import CONTEXT
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import FIGURES, Origin, Revision

_BLOCKS_USED = ("site", "system", "scada", "validation", "model", "sections", "monitoring")
_ROUNDING = 1e-9  # figures that differ by less than this share are the same


def provenance(plant: Plant, name: str, files: pl.DataFrame, software: str) -> Origin:
    """What a test's result was made from: the software, the settings that the plant file states, and the input files.

    The files are the energy models and those whose days touch the test, each with its SHA-256.
    """
    test = plant.capacity_tests[name]
    first, last = (bound.date() for bound in test.bounds)
    margin: timedelta = CONTEXT  # validation looks this far around
    used = files.filter(
        pl.col("role").str.ends_with("model")
        | ((pl.col("first_day") <= last + margin) & (pl.col("last_day") >= first - margin))
    )
    settings = plant.model_dump(include=set(_BLOCKS_USED), exclude_unset=True, warnings=False)
    settings["test"] = test.model_dump(exclude_unset=True, warnings=False)
    return Origin(
        test=name,
        software=software,
        settings=json.dumps(settings, sort_keys=True, default=str, ensure_ascii=False),
        input_files=json.dumps(dict(used.select("file", "sha256").iter_rows()), sort_keys=True, ensure_ascii=False),
    )


def _same(a: Any, b: Any) -> bool:
    return isclose(a, b, rel_tol=_ROUNDING) if isinstance(a, float) and isinstance(b, float) else bool(a == b)


def _changed_figures(before: Revision, after: Revision) -> list[str]:
    def shown(value: Any) -> str:
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    return [
        f"{name} {shown(old)} → {shown(new)}"
        for name in FIGURES
        if not _same(old := getattr(before, name), new := getattr(after, name))
    ]


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of nested settings with its path, such as `test.filters[0].irradiance.min`."""
    if isinstance(value, dict | list) and value:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(inner, f"{path}[{key}]" if isinstance(key, int) else f"{path}.{key}".lstrip("."))
    else:
        yield path, value


def what_changed(before: Revision, after: Revision) -> str | None:
    """The figures, files, settings and software that differ between two versions of a result, as text.

    It is None if the figures are the same, whatever they were made from.
    """
    if not (figures := _changed_figures(before, after)):
        return None
    old, new = (json.loads(version.input_files) for version in (before, after))
    files = [
        f"{name} {'added' if name not in old else 'removed' if name not in new else 'changed'}"
        for name in sorted(old | new)
        if old.get(name) != new.get(name)
    ]
    old, new = (dict(_flat(json.loads(version.settings))) for version in (before, after))
    settings = [
        f"{key} {old.get(key, 'unset')} → {new.get(key, 'unset')}"
        for key in sorted(old | new)
        if old.get(key) != new.get(key)
    ]
    software = [f"{before.software} → {after.software}"] if before.software != after.software else []
    parts = {"Result": figures, "Files": files, "Settings": settings, "Software": software}
    return " ".join(f"{title}: {listed(changes, 20)}." for title, changes in parts.items() if changes)
