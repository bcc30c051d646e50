"""The faults of clocks, sensors and trackers on each day, as one table that every later analysis applies."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import polars as pl

from pvfleet.methods.clocks.realign import CLOCKS, Shift
from pvfleet.methods.findings.base import Finding
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import CORRECTIONS


def corrections(
    shifts: Sequence[Shift], failed: Mapping[str, Sequence[date]] | None = None, **marked: Sequence[date]
) -> pl.DataFrame:
    """The `corrections` table: a row for each day with a shifted or unsettled clock, a failed sensor, or a mark.

    `failed` gives the days on which each sensor is left out. `marked` gives the days on which each of the table's
    boolean columns is true, such as `stalled`.
    """
    rows: dict[date, dict[str, Any]] = {}
    for sensor, days in (failed or {}).items():
        for day in sorted(set(days)):
            rows.setdefault(day, {}).setdefault("left_out", []).append(sensor)
    for shift in shifts:
        for day in _days_between(shift.first_day, shift.last_day):
            rows.setdefault(day, {}).update({shift.clock: shift.minutes} if shift.minutes else {"unsettled": True})
    for column, days in marked.items():
        for day in days:
            rows.setdefault(day, {})[column] = True
    table = frame(CORRECTIONS, [{"day": day, "left_out": [], **rows[day]} for day in sorted(rows)])
    return conformed(CORRECTIONS, table.with_columns(pl.col(CLOCKS).fill_null(0), pl.col(pl.Boolean).fill_null(False)))


def _days_between(first: date, last: date) -> list[date]:
    return [date.fromordinal(day) for day in range(first.toordinal(), last.toordinal() + 1)]


def days_of(findings: Sequence[Finding]) -> list[date]:
    """Every day that these findings cover."""
    return [day for f in findings if f.first_day and f.last_day for day in _days_between(f.first_day, f.last_day)]


def is_marked(days: pl.DataFrame, *columns: str) -> pl.Expr:
    """Whether each `day` has any of these columns true in a table of `corrections`."""
    return pl.col("day").is_in(days.filter(pl.any_horizontal(columns))["day"].implode())


def clock_note(days: pl.DataFrame) -> str | None:
    """Which clocks were realigned, by how much and when, from the `corrections`. It is None if none was."""
    sentences = []
    for clock, name in (("power", "Power"), ("weather", "Irradiance"), ("inverter_power", "Inverter power")):
        moved = days.filter(pl.col(clock) != 0)
        repeats_meter = clock == "inverter_power" and days[clock].equals(days["power"], check_names=False)
        if len(moved) and not repeats_meter:
            minutes = " or ".join(f"{abs(value):g}" for value in moved[clock].abs().unique().sort())
            sentences.append(
                f"{name} is realigned by {minutes} minutes on {moved.height} day(s) from {moved['day'][0]} to "
                f"{moved['day'][-1]}, since its clock was shifted."
            )
    if sentences and (unsettled := days["unsettled"].sum()):
        sentences.append(f"{unsettled} day(s) whose clock could not be settled are left out of trends.")
    return " ".join(sentences) or None
