"""Every field sheet of a plant, turned into checks."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial

import polars as pl

from pvfleet.errors import InputError
from pvfleet.methods.commissioning import harmonics, inspections, outputs, strings
from pvfleet.methods.commissioning.checks import Check, Row, by_name
from pvfleet.methods.commissioning.iv_curves import Curves, curve_checks
from pvfleet.methods.sheets import ReadSheet
from pvfleet.schemas.commissioning import Commissioning
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.commissioning import CHECKS, HARMONICS, IV_CURVES, IV_POINTS


def _string_checks(sheet: pl.DataFrame, settings: Commissioning) -> list[Check]:
    rows = strings.string_rows(sheet, settings)
    checks = [*strings.wiring_checks(rows, settings), *outputs.voltage_checks(rows, settings)]
    return [*checks, *outputs.current_checks(rows, settings)]


def _conductor_checks(sheet: pl.DataFrame, settings: Commissioning) -> list[Check]:
    rows = by_name(sheet.iter_rows(named=True), "conductor")
    return [strings.continuity(name, row, settings) for name, row in rows.items()]


def _from_curves(curves: Curves, checks: list[Check], settings: Commissioning) -> list[Check]:
    """A curve stands in for Voc and Isc where a string has no reading of them (6.5.2.2)."""
    rows = {row["string"]: row | {"imp_a": None} for row in curves.rows}
    traced = [*outputs.voltage_checks(rows, settings), *outputs.current_checks(rows, settings)]
    # Tracers often name their curves in their own way, so a sheet's readings are added to only by its own names.
    on_sheet = {(check.test, check.item): check.verdict for check in checks}
    made = {test for (test, _), verdict in on_sheet.items() if verdict != "missing"}
    return [c for c in traced if on_sheet.get((c.test, c.item), "read" if c.test in made else "missing") == "missing"]


def sheet_results(plant: Plant, read: ReadSheet) -> dict[str, pl.DataFrame]:
    settings = plant.commissioning
    assert settings
    found: dict[tuple[str, str], Check] = {}
    counts: list[Row] = []

    def add(key: str, reduce: Callable[[pl.DataFrame], Iterable[Check]]) -> None:
        def new_checks(rows: pl.DataFrame) -> list[Check]:
            checks = list(reduce(rows))
            if twice := next((check for check in checks if (check.test, check.item) in found), None):
                raise InputError(f'{twice.test} of "{twice.item}" is on another sheet too. Keep one.')
            return checks

        if sheet := getattr(settings, key):
            found.update({(c.test, c.item): c for c in read(f"commissioning.{key}", sheet, new_checks) or ()})

    def voltages(log: pl.DataFrame, test: str) -> list[Check]:
        assert settings.harmonics
        checks, rows = harmonics.voltage_harmonics(log, settings.harmonics, test)
        counts.extend(rows)
        return checks

    add("checklists", partial(inspections.checklist_checks, plant=plant))
    add("strings", partial(_string_checks, settings=settings))
    add("continuity", partial(_conductor_checks, settings=settings))
    add("infrared", partial(inspections.survey_records, test="infrared", unit="°C warmer"))
    add("shade", partial(inspections.survey_records, test="shade", unit="%"))
    add("harmonics", partial(voltages, test="voltage_harmonics"))
    add("background_harmonics", partial(voltages, test="background_harmonics"))
    if currents := settings.current_harmonics:
        rated_kw = plant.system.ac_kw or plant.system.dc_kw
        add("current_harmonics", partial(harmonics.current_harmonics, settings=currents, rated_kw=rated_kw))
    trace = partial(curve_checks, settings=settings, system_gamma=plant.system.gamma_pct_per_c)
    curves = (settings.iv_curves and read("commissioning.iv_curves", settings.iv_curves, trace)) or Curves()
    found |= {(c.test, c.item): c for c in [*curves.checks, *_from_curves(curves, list(found.values()), settings)]}
    shown = [{name: row[name] for name in IV_CURVES.columns} for row in curves.rows]
    tables = [
        (CHECKS, list(map(asdict, found.values()))),
        (HARMONICS, counts),
        (IV_CURVES, shown),
        (IV_POINTS, curves.points),
    ]
    return {str(table.name): frame(table, rows) for table, rows in tables}
