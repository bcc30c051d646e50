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
    """The wiring, voltage and current checks of a string sheet. A typing error invalidates only its row's checks."""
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
    """When a sheet's tests were made: a log's first and last day, the typed dates, or the date in the plant file."""
    if "stamp" in rows.columns and rows["stamp"].count():
        return " to ".join(dict.fromkeys(map(str, rows["stamp"].drop_nulls().dt.date().sort()[[0, -1]])))
    typed = rows["date"].drop_nulls().unique(maintain_order=True) if "date" in rows.columns else ()
    return listed(dict.fromkeys(filter(None, map(_day, typed)))) or (sheet.date and str(sheet.date)) or None


def _conductor_checks(sheet: pl.DataFrame, settings: Commissioning) -> list[Check]:
    """The continuity check of each conductor on a continuity sheet."""
    rows = by_name(sheet_rows(StringRow, sheet.with_columns(string="conductor")), lambda row: row.string, "conductor")
    return [strings.continuity(name, row, settings) for name, row in rows.items()]


def _from_curves(curves: Curves, checks: list[Check], settings: Commissioning) -> list[Check]:
    """The checks of Voc and Isc that I-V curves give in place of readings that the `checks` so far lack.

    Tracers often name their curves differently from the string sheet. So if the sheet has any reading for a test, a
    curve stands in only for a string of the same name whose reading is missing.
    Source: 6.5.2.2 of the Bahrain guidelines.
    """
    rows: dict[str, StringRow] = {row.string: replace(row, imp_a=None) for row in curves.rows}
    traced = [*outputs.voltage_checks(rows, settings), *outputs.current_checks(rows, settings)]
    on_sheet = {(check.test, check.item): check.verdict for check in checks}
    tests_on_sheet = {test for (test, _), verdict in on_sheet.items() if verdict != "missing"}
    return [
        check
        for check in traced
        if check.test not in tests_on_sheet or on_sheet.get((check.test, check.item)) == "missing"
    ]


def sheet_results(plant: Plant, read: ReadSheet) -> dict[str, pl.DataFrame]:
    """The tables of checks, harmonics, I-V curves and their points, by name, from the sheets in the plant file.

    A sheet that cannot be read gives one missing check of the test `sheets`, and the other sheets are still judged.
    """
    settings = plant.commissioning
    assert settings
    all_checks: dict[tuple[str, str], Check] = {}
    harmonic_counts = [frame(HARMONICS)]
    curves = Curves()

    def add(key: str, reduce: Callable[[pl.DataFrame], Iterable[Check]]) -> None:
        def new_checks(rows: pl.DataFrame) -> list[Check]:
            checks = list(reduce(rows))
            if twice := next((check for check in checks if (check.test, check.item) in all_checks), None):
                raise InputError(f'{twice.test} of "{twice.item}" is on another sheet too. Keep one.')
            dates = _dates(rows, sheet)
            return [replace(check, tested=check.tested or dates) for check in checks]

        if sheet := getattr(settings, key):
            checks = read(f"commissioning.{key}", sheet, new_checks)
            if checks is None:
                checks = [Check("sheets", key, "missing", note="The plant file names it, and it gave no result.")]
            all_checks.update({(check.test, check.item): check for check in checks})

    def voltage_harmonics(log: pl.DataFrame, sheet: VoltageLog | None, test: str) -> list[Check]:
        assert sheet and settings.harmonics
        checks, rows = harmonics.voltage_harmonics(log, sheet, settings.harmonics, test)
        harmonic_counts.append(rows)
        return checks

    def iv_checks(sheet: pl.DataFrame) -> list[Check]:
        nonlocal curves
        curves = curve_checks(sheet, settings, plant.system.gamma_pct_per_c)
        stand_ins = _from_curves(curves, list(all_checks.values()), settings)
        for check in stand_ins:
            all_checks.pop((check.test, check.item), None)
        return [*curves.checks, *stand_ins]

    add("checklists", partial(inspections.checklist_checks, plant=plant))
    add("strings", partial(_string_checks, settings=settings))
    add("continuity", partial(_conductor_checks, settings=settings))
    add("infrared", partial(inspections.infrared_checks, settings=settings))
    add("shade", partial(inspections.survey_records, test="shade", unit="%"))
    if ground := settings.voltage_to_ground:
        add("voltage_to_ground", partial(inspections.ground_checks, settings=ground))
    add("harmonics", partial(voltage_harmonics, sheet=settings.harmonics, test="voltage_harmonics"))
    add(
        "background_harmonics",
        partial(voltage_harmonics, sheet=settings.background_harmonics, test="background_harmonics"),
    )
    if currents := settings.current_harmonics:
        rated_kw = plant.system.ac_kw or plant.system.dc_kw
        is_required = "current_harmonics" in settings.also_required
        add("current_harmonics", lambda log: harmonics.current_harmonics(log, currents, rated_kw, is_required))
    add("iv_curves", iv_checks)  # last, since curves stand in for readings that the string sheet lacks
    curve_rows = [{name: getattr(row, name) for name in IV_CURVES.columns} for row in curves.rows]
    return {
        CHECKS.name: frame(CHECKS, list(all_checks.values())),
        HARMONICS.name: pl.concat(harmonic_counts),
        IV_CURVES.name: frame(IV_CURVES, curve_rows),
        IV_POINTS.name: pl.concat([frame(IV_POINTS), *curves.points]),
    }
