"""Every field sheet of a plant, turned into checks."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import polars as pl

from pvfleet.errors import InputError, listed
from pvfleet.methods.commissioning import harmonics, inspections, outputs, strings
from pvfleet.methods.commissioning.checks import Check
from pvfleet.methods.commissioning.iv_curves import Curves, curve_checks
from pvfleet.methods.commissioning.sheet_rows import StringRow, by_name, sheet_rows
from pvfleet.methods.commissioning.string_rows import needs_of, string_rows
from pvfleet.methods.sheets import ReadSheet
from pvfleet.schemas.commissioning import Commissioning, FieldSheet, VoltageLog
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.commissioning import CHECKS, HARMONICS, IV_CURVES, IV_POINTS


def _string_checks(sheet: pl.DataFrame, settings: Commissioning) -> list[Check]:
    rows = string_rows(sheet, settings)
    checks = [*strings.wiring_checks(rows, settings), *outputs.voltage_checks(rows, settings)]
    checks += outputs.current_checks(rows, settings)
    return [
        replace(check, tested=_day(rows[check.item].date)).needing(*needs_of(rows[check.item], check.test))
        for check in checks
    ]


def _day(text: str | None) -> str | None:
    return text and re.sub(r"[ T]\d+:\d\d.*", "", text)


def _dates(rows: pl.DataFrame, sheet: FieldSheet) -> str | None:
    """A log's first and last day, or the dates as they were typed."""
    if "stamp" in rows.columns and rows["stamp"].count():
        return " to ".join(dict.fromkeys(map(str, rows["stamp"].drop_nulls().dt.date().sort()[[0, -1]])))
    typed = rows["date"].drop_nulls().unique(maintain_order=True) if "date" in rows.columns else ()
    return listed(dict.fromkeys(filter(None, map(_day, typed)))) or (sheet.date and str(sheet.date)) or None


def _conductor_checks(sheet: pl.DataFrame, settings: Commissioning) -> list[Check]:
    rows = by_name(sheet_rows(StringRow, sheet.with_columns(string="conductor")), lambda row: row.string, "conductor")
    return [strings.continuity(name, row, settings) for name, row in rows.items()]


def _from_curves(curves: Curves, checks: list[Check], settings: Commissioning) -> list[Check]:
    """A curve stands in for Voc and Isc where a string has no reading of them (6.5.2.2)."""
    rows: dict[str, StringRow] = {row.string: replace(row, imp_a=None) for row in curves.rows}
    traced = [*outputs.voltage_checks(rows, settings), *outputs.current_checks(rows, settings)]
    # Tracers often name their curves in their own way, so a sheet's readings are added to only by its own names.
    on_sheet = {(check.test, check.item): check.verdict for check in checks}
    made = {test for (test, _), verdict in on_sheet.items() if verdict != "missing"}
    return [c for c in traced if on_sheet.get((c.test, c.item), "read" if c.test in made else "missing") == "missing"]


def sheet_results(plant: Plant, read: ReadSheet) -> dict[str, pl.DataFrame]:
    settings = plant.commissioning
    assert settings
    found: dict[tuple[str, str], Check] = {}
    counts = [frame(HARMONICS)]
    curves = Curves()

    def add(key: str, reduce: Callable[[pl.DataFrame], Iterable[Check]]) -> None:
        def new_checks(rows: pl.DataFrame) -> list[Check]:
            checks = list(reduce(rows))
            if twice := next((check for check in checks if (check.test, check.item) in found), None):
                raise InputError(f'{twice.test} of "{twice.item}" is on another sheet too. Keep one.')
            dates = _dates(rows, sheet)
            return [replace(check, tested=check.tested or dates) for check in checks]

        if sheet := getattr(settings, key):
            checks = read(f"commissioning.{key}", sheet, new_checks)
            if checks is None:
                checks = [Check("sheets", key, "missing", note="The plant file names it, and it gave no result.")]
            found.update({(check.test, check.item): check for check in checks})

    def voltages(log: pl.DataFrame, sheet: VoltageLog | None, test: str) -> list[Check]:
        assert sheet and settings.harmonics
        checks, rows = harmonics.voltage_harmonics(log, sheet, settings.harmonics, test)
        counts.append(rows)
        return checks

    def traced(sheet: pl.DataFrame) -> list[Check]:
        nonlocal curves
        curves = curve_checks(sheet, settings, plant.system.gamma_pct_per_c)
        stand_ins = _from_curves(curves, list(found.values()), settings)
        for check in stand_ins:
            found.pop((check.test, check.item), None)
        return [*curves.checks, *stand_ins]

    add("checklists", partial(inspections.checklist_checks, plant=plant))
    add("strings", partial(_string_checks, settings=settings))
    add("continuity", partial(_conductor_checks, settings=settings))
    add("infrared", partial(inspections.infrared_checks, settings=settings))
    add("shade", partial(inspections.survey_records, test="shade", unit="%"))
    if ground := settings.voltage_to_ground:
        add("voltage_to_ground", partial(inspections.ground_checks, settings=ground))
    add("harmonics", partial(voltages, sheet=settings.harmonics, test="voltage_harmonics"))
    add("background_harmonics", partial(voltages, sheet=settings.background_harmonics, test="background_harmonics"))
    if currents := settings.current_harmonics:
        rated_kw = plant.system.ac_kw or plant.system.dc_kw
        is_required = "current_harmonics" in settings.also_required
        add("current_harmonics", lambda log: harmonics.current_harmonics(log, currents, rated_kw, is_required))
    add("iv_curves", traced)
    shown = [{name: getattr(row, name) for name in IV_CURVES.columns} for row in curves.rows]
    return {
        CHECKS.name: frame(CHECKS, list(found.values())),
        HARMONICS.name: pl.concat(counts),
        IV_CURVES.name: frame(IV_CURVES, shown),
        IV_POINTS.name: pl.concat([frame(IV_POINTS), *curves.points]),
    }
