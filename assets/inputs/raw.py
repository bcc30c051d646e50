"""The assets that read a plant's files."""

from pvfleet.assets.factory import Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.monthly_readings import INDEX, MonthlyReadings
from pvfleet.assets.step import Step
from pvfleet.readers.event_log import with_event_log
from pvfleet.readers.model import model_hours, read_plant_models
from pvfleet.readers.scada.inventory import file_findings, file_table, sensor_table
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS, MODEL_HOURS, READINGS, SENSORS, SOURCE_FILES
from pvfleet.schemas.tables.sheets import SHEETS


@plant_asset(
    group="inputs",
    tables=[READINGS, SENSORS, SOURCE_FILES, FINDINGS, SHEETS],
    publishes=[SOURCE_FILES, SHEETS],
    applies=lambda plant: bool(plant.scada),
)
def raw_scada(step: Step) -> Metadata:
    """What the SCADA files say, in UTC and standard units: a Parquet file for each source and month.

    Only new and changed files are read. Each row names the file that it came from.
    """
    sources = [MonthlyReadings(step, index) for index in range(len(step.plant.scada))]
    for index, source in enumerate(sources):
        source.update()
        step.state[str(index)] = INDEX.dump_python(source.index, mode="json")
    readers = [source.reader for source in sources]
    sensors, files = sensor_table(readers), file_table(readers)
    step.write(SENSORS, sensors)
    step.write(SOURCE_FILES, files)
    step.write(FINDINGS, file_findings(readers))
    with_event_log(step.file, log := SheetReader(step.file))
    step.write(SHEETS, log.outcomes)
    return {
        "files": files.height,
        "files read": sum(source.files_read for source in sources),
        "months written": step.months_computed,
        "span": f"{files['first_day'].min()!s} to {files['last_day'].max()!s}",
        "sensors": rows_for_ui(sensors.drop("id")),
    }


@plant_asset(
    group="inputs",
    tables=[MODEL_HOURS, SOURCE_FILES],
    publishes=[SOURCE_FILES],
    applies=lambda plant: bool(plant.models),
    files=lambda plant: plant.model_files,
)
def model_output(step: Step) -> Metadata:
    """The simulation's hourly output in standard units, with its shaded and power-limited hours marked."""
    models = read_plant_models(step.file)
    hours = model_hours(models)
    files = [
        {"role": m.role, "file": m.file, "sha256": m.sha256, "form": m.form, "rows": m.hours.height} for m in models
    ]
    step.write(MODEL_HOURS, hours)
    step.write(SOURCE_FILES, frame(SOURCE_FILES, files))
    return {
        "columns": {model.file: model.columns for model in models},
        "peak kW": hours["power"].max(),
        "shaded hours": hours["shaded"].sum(),
        "limited hours": hours["limited"].sum(),
    }
