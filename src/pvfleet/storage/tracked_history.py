"""How each plant's degradation rate and guarantees stood at every publish. It cannot be computed again."""

import io
from collections.abc import Mapping
from datetime import UTC, datetime
from math import isclose
from pathlib import Path

import polars as pl

from pvfleet.errors import InputError
from pvfleet.schemas.tables.base import Row, Table, conformed, frame
from pvfleet.schemas.tables.history import DEGRADATION_HISTORY, GUARANTEE_HISTORY
from pvfleet.schemas.tables.operating import BASIS
from pvfleet.schemas.tables.performance import GUARANTEES
from pvfleet.schemas.tables.trends import DEGRADATION
from pvfleet.storage.atomic import write_durably

_RATE = ("rate_pct_per_year", "low95", "high95")
_JUDGED = ("verdict", "metric", "required", "last_day", "value")
_REMOVED = "The guarantee, its period or its plant was removed."


def _differing(before: Row, after: Row, names: tuple[str, ...]) -> list[str]:
    def is_same(a: object, b: object) -> bool:
        return isclose(a, b, rel_tol=1e-6) if isinstance(a, float) and isinstance(b, float) else a == b

    return [name for name in names if not is_same(before[name], after[name])]


def _shown(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


class TrackedHistory:
    """One plant's, as a Parquet file for each table. Change it only under the warehouse lock."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, table: Table) -> pl.DataFrame:
        if not (path := self.folder / f"{table}.parquet").exists():
            return frame(table)
        try:
            return conformed(table, pl.read_parquet(path.read_bytes()))
        except pl.exceptions.PolarsError:
            raise InputError(f"{path}: it is damaged. Restore it from your backup, or move it away.") from None

    def _write(self, table: Table, rows: list[Row], before: pl.DataFrame) -> None:
        if not (after := frame(table, rows)).equals(before):
            after.write_parquet(buffer := io.BytesIO())
            write_durably(self.folder / f"{table}.parquet", buffer.getvalue())

    def note(self, tables: Mapping[Table, pl.DataFrame]) -> None:
        """Takes in a plant's tables as they are published."""
        last_day = tables[BASIS]["last_day"].item() if BASIS in tables else None
        if DEGRADATION in tables:
            self._note_rate(tables[DEGRADATION].filter("headline").row(0, named=True), last_day)
        self._note_guarantees(tables.get(GUARANTEES, frame(GUARANTEES)), last_day)

    def _note_rate(self, headline: Row, last_day: object) -> None:
        """A plant that has never had a rate has no history."""
        rows = (before := self.read(DEGRADATION_HISTORY)).to_dicts()
        if _differing(rows[-1] if rows else dict.fromkeys(_RATE), headline, _RATE):
            figures = {name: headline[name] for name in (*_RATE, "days", "reason")}
            rows.append({"version": len(rows) + 1, "recorded_at": datetime.now(UTC), "last_day": last_day, **figures})
            self._write(DEGRADATION_HISTORY, rows, before)

    def _note_guarantees(self, verdicts: pl.DataFrame, last_day: object) -> None:
        """While a period is under way its value moves daily, so only a new verdict makes a new version."""
        rows, now = (before := self.read(GUARANTEE_HISTORY)).to_dicts(), datetime.now(UTC)
        latest = {(row["guarantee"], row["first_day"]): row for row in rows}
        for result in verdicts.drop("warnings").iter_rows(named=True):
            result["data_until"], old = last_day, latest.pop((result["guarantee"], result["first_day"]), None)
            if old and not old["changes"]:
                is_under_way = old["data_until"] is None or old["data_until"] < old["last_day"]
                changed = _differing(old, result, _JUDGED)
                if not changed or (is_under_way and changed == ["value"]):
                    old |= result if changed or is_under_way else {}
                    continue
                changes = ", ".join(f"{name} {_shown(old[name])} → {_shown(result[name])}" for name in changed)
                old |= {"replaced_at": now, "changes": f"Result: {changes}."}
            rows.append(result | {"version": old["version"] + 1 if old else 1, "recorded_at": now})
        for old in latest.values():
            old["changes"] = old["changes"] or _REMOVED
        self._write(GUARANTEE_HISTORY, rows, before)

    def replaced_guarantees(self, has_plant: bool) -> pl.DataFrame:
        rows = self.read(GUARANTEE_HISTORY)
        return rows.drop_nulls("changes") if has_plant else rows.with_columns(pl.col("changes").fill_null(_REMOVED))
