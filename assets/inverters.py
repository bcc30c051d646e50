"""Inverter evaluation, in the laboratory and in the field."""

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import interval_records, interval_years
from pvfleet.assets.step import Step
from pvfleet.errors import located
from pvfleet.methods.inverters.array_model import ramp_profiles
from pvfleet.methods.inverters.bench import bench_results
from pvfleet.methods.inverters.field import field_results, has_field_data, needed_of
from pvfleet.methods.inverters.sandia_model import library_file
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.reports.equipment.inverters import inverter_document
from pvfleet.reports.layout.render import both_forms, file_stem
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.inverters import CURVES, EFFICIENCY, RESULTS, TRACES
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.sheets import SHEETS

_MEASURED = [EFFICIENCY, CURVES, RESULTS]


@plant_asset(
    group="inverters",
    tables=[*_MEASURED, TRACES, SHEETS],
    publishes=[*_MEASURED, SHEETS],
    applies=lambda plant: bool(plant.inverter_tests),
    files=lambda plant: plant.sheet_files,
)
def inverter_bench(step: Step) -> Metadata:
    """The reported values of the Sandia protocol and IEC TS 63156, from laboratory logs."""
    reader = SheetReader(step.file)
    tables = bench_results(step.plant.inverter_tests, reader)
    for table in (*_MEASURED, TRACES):
        step.write(table, tables[str(table.name)])
    step.write(SHEETS, reader.outcomes)
    return {"efficiency": rows_for_ui(tables["inverter_efficiency"].filter(condition="all").drop("condition"))}


@plant_asset(
    group="inverters",
    parents=[interval_records, inverter_bench],
    tables=[*_MEASURED, FINDINGS],
    publishes=[*_MEASURED, FINDINGS],
    warns={"inverters_are_sound": "No inverter derates, departs from its curve or reads an impossible efficiency."},
    applies=has_field_data,
)
def inverter_field(step: Step) -> Metadata:
    """Each inverter's efficiency curve and weighted efficiency by year, and its derating, from SCADA."""
    intervals = pl.concat(map(needed_of, interval_years(step)), rechunk=False)
    laboratory = step.read(inverter_bench.name, CURVES)
    with located(str(step.file.path)):
        tables = field_results(intervals, laboratory, step.plant)
    for table in (*_MEASURED, FINDINGS):
        step.write(table, tables[str(table.name)])
    problems = " ".join(tables["findings"]["message"].head(5))
    return {
        "efficiency": rows_for_ui(tables["inverter_efficiency"].filter(metric="site_weighted")),
        WARNINGS: {"inverters_are_sound": problems} if problems else {},
    }


@plant_asset(
    group="inverters",
    parents=[inverter_bench, inverter_field],
    tables=[REPORTS],
    publishes=[REPORTS],
    applies=lambda plant: inverter_bench.applies(plant) or inverter_field.applies(plant),
)
def inverter_report(step: Step) -> Metadata:
    """The inverter report, each fitted model as a library file, and the ramp profiles for an array simulator."""
    tables = {
        str(table.name): pl.concat([step.read(parent.name, table) for parent in (inverter_bench, inverter_field)])
        for table in (*_MEASURED, TRACES, SHEETS, FINDINGS)
    }
    document = inverter_document(step.title, list(step.plant.inverter_tests), tables)
    files = both_forms("inverters", "Inverter report", document)
    for name, test in step.plant.inverter_tests.items():
        stem = f"inverter-{file_stem(name)}"
        fitted = tables["inverter_results"].filter(inverter=name, test="sandia_model").drop_nulls("value")
        if fitted.height:
            parameters = dict(fitted.select("metric", "value").iter_rows())
            files[f"{stem}-sandia.csv"] = (f"{name}: model for pvlib and SAM", library_file(stem, parameters))
        for ramp, profile in (ramp_profiles(test.array) if test.array else {}).items():
            files[f"{stem}-{ramp}-ramp.csv"] = (f"{name}: {ramp} ramp", profile.write_csv(float_precision=4).encode())
    return step.write_reports(files)
