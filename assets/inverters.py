"""Inverter evaluation, in the laboratory and in the field."""

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.engine.years import StoredYears
from pvfleet.errors import listed, located
from pvfleet.methods.findings.ranking import worst_first
from pvfleet.methods.inverters.array_model import ramp_profiles
from pvfleet.methods.inverters.bench import bench_results
from pvfleet.methods.inverters.field import field_records, field_results, has_field_data
from pvfleet.methods.inverters.sandia_model import library_file
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.reports.equipment.inverters import inverter_document
from pvfleet.reports.layout.render import both_forms, file_stem
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.inverters import CURVES, EFFICIENCY, RESULTS, TRACES
from pvfleet.schemas.tables.records import FINDINGS, INTERVALS
from pvfleet.schemas.tables.sheets import SHEETS
from pvfleet.storage.tables import Tables

_MEASURED = [EFFICIENCY, CURVES, RESULTS]


@plant_asset(
    group="inverters",
    tables=[*_MEASURED, TRACES, SHEETS],
    internal=[TRACES],
    settings=["inverter_tests"],
    files=lambda plant: plant.sheet_files,
    applies=lambda plant: bool(plant.inverter_tests),
    warns={"inverter_tests_have_results": "Every log could be read, and gave each of its values."},
)
def inverter_bench(plant: Plant, step: Step) -> Output:
    """The reported values of the Sandia protocol and IEC TS 63156, from laboratory logs."""
    tables = bench_results(plant.inverter_tests, reader := SheetReader(step.file))
    shown = tables[EFFICIENCY.name].filter(condition="all").drop("condition")
    lacking = tables[RESULTS.name].filter(pl.col("value").is_null()).select("inverter", "test", "note")
    problems = [*reader.outcomes["error"].drop_nulls(), *("{}, {}: {}".format(*row) for row in lacking.iter_rows())]
    return Output(
        tables | {SHEETS.name: reader.outcomes},
        {"efficiency": shown},
        {"inverter_tests_have_results": listed(dict.fromkeys(problems))},
    )


@plant_asset(
    group="inverters",
    tables=[*_MEASURED, FINDINGS],
    settings=["inverter_field", "inverter_tests", "scada", "site", "system"],
    applies=has_field_data,
    warns={"inverters_are_sound": "No inverter derates, departs from its curve or reads an impossible efficiency."},
    lineage={"efficiency": "interval_records.power interval_records.inverter_power interval_records.power_dc"},
)
def inverter_field(interval_records: Tables, inverter_bench: Tables, plant: Plant, step: Step) -> Output:
    """Each inverter's efficiency curve and weighted efficiency by year, and its derating, from SCADA."""
    intervals = pl.concat(map(field_records, StoredYears(step, (interval_records, INTERVALS))), rechunk=False)
    with located(str(step.file.path)):
        tables = field_results(intervals, inverter_bench[CURVES], plant)
    return Output(
        {table: tables[table.name] for table in step.asset.tables},
        {"efficiency": tables[EFFICIENCY.name].filter(metric="site_weighted")},
        {"inverters_are_sound": worst_first(tables[FINDINGS.name])},
    )


@plant_asset(
    group="inverters",
    tables=[REPORTS],
    settings=["inverter_tests", "name"],
    applies=lambda plant: bool(plant.inverter_tests) or has_field_data(plant),
)
def inverter_report(inverter_bench: Tables, inverter_field: Tables, plant: Plant, step: Step) -> Output:
    """The inverter report, each fitted model as a library file, and the ramp profiles for an array simulator."""
    tables = {
        table.name: pl.concat([inverter_bench[table], inverter_field[table]])
        for table in (*_MEASURED, TRACES, SHEETS, FINDINGS)
    }
    files = both_forms(
        "inverters", "Inverter report", inverter_document(step.title, list(plant.inverter_tests), tables)
    )
    for name, test in plant.inverter_tests.items():
        stem = f"inverter-{file_stem(name)}"
        fitted = tables["inverter_results"].filter(inverter=name, test="sandia_model").drop_nulls("value")
        if fitted.height:
            parameters = dict(fitted.select("metric", "value").iter_rows())
            files[f"{stem}-sandia.csv"] = (f"{name}: model for pvlib and SAM", library_file(stem, parameters))
        for ramp, profile in (ramp_profiles(test.array) if test.array else {}).items():
            files[f"{stem}-{ramp}-ramp.csv"] = (f"{name}: {ramp} ramp", profile.write_csv(float_precision=4).encode())
    return Output(reports=files)
