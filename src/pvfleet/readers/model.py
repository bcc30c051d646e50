"""A simulation's hourly export, from PVsyst, SAM or any table with mapped columns."""

import hashlib
import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from pvfleet.errors import InputError, located, suggestion
from pvfleet.readers.clock.dates import AmbiguousDatesError, most_continuous
from pvfleet.readers.clock.intervals import commonest_step
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.clock.time_columns import NoTimeColumnError, find_time_columns, lacks_date
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.sensors import choose_unit
from pvfleet.readers.scada.timing import timed_rows
from pvfleet.readers.tables.columns import Column, one_matching
from pvfleet.readers.tables.files import read_bytes, read_tables
from pvfleet.readers.tables.numbers import Numbers, read_numbers
from pvfleet.readers.tables.table import LINE, Table
from pvfleet.schemas.base import FIRST_YEAR, HOUR, LAST_YEAR
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.sources import Model
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.records import MODEL_HOURS, MODEL_LIMITS, default_shade_threshold
from pvfleet.schemas.units import find_unit

MODEL_CHANNELS = ("power", "inverter_power", "poa", "poa_rear", "ghi", "t_ambient", "t_module", "wind")
_HOURS_IN_A_YEAR = 8760
_MODEL_YEAR, _MODEL_LEAP_YEAR = 1990, 1992  # stand in where a file gives no single, likely year
_MAX_ROWS_IN_YEARS = 1.1  # a file with fewer rows than this many years have hours is one typical year

_SUNNY_W_M2 = 200
"""A model's hour is sunny if its in-plane irradiance is above this, in W/m². A sunny hour without power counts as
unavailable. Only sunny hours are used to separate soiling from SAM's external shading factor."""
_MIN_PEAK_POA_W_M2 = 50
"""A model is refused as implausible unless its in-plane irradiance exceeds this at some time, in W/m²."""
_MIN_DISTINCT_STAMP_SHARE = 0.9
"""A model is refused unless its distinct stamps number at least this share of its rows."""
_MAX_HUMIDITY_AS_SHARE = 1.5
"""A model's relative humidity is taken to be in percent if any value exceeds this, and otherwise as a share."""
_MAX_WATER_M = 0.2
"""A model's precipitable water is taken to be in cm if any value exceeds this, and otherwise in m."""

_SAM = r"(?:weatherfile|subarray1|array)?"
_SUBARRAYS = (2, 3, 4)
_INVERTERS = ("eoutinv", "(?:ac)?inverter(?:ac)?(?:output)?power")
_NET_OF_SHADE = "globeff|globshd|globiam|.*aftershading.*|.*afterreflection.*"
# PVsyst's and SAM's names, without case, spaces, signs or unit. The first that is present is taken.
_COLUMN_PATTERNS = {
    "power": ("egrid", "systempowergenerated", "systemacenergy|acsystemoutput", *_INVERTERS),
    "inverter_power": _INVERTERS,
    "poa": (
        "globinc",
        f"{_SAM}poa(?:front)?totalirradiancenominal",
        f"{_SAM}poa(?:front)?totalirradianceaftershadingandsoiling",
        "planeofarrayirradiance",
    ),
    "poa_rear": ("globbak", f"{_SAM}poareartotalirradiance(?:afterreflectioniam)?"),
    "ghi": ("globhor", "irradianceghifromweatherfile|weatherfileglobalhorizontalirradiance"),
    "t_ambient": ("tamb", f"{_SAM}ambienttemperature"),
    "t_module": ("tarray", f"{_SAM}(?:cell|module)temperature"),
    "wind": ("windvel", f"{_SAM}windspeed"),
    "humidity": ("relhum", f"{_SAM}relativehumidity"),
    "water": ("precwat", f"{_SAM}precipitablewater"),
    "rear_shade": ("backshd",),
    "shade_factor": ("fshdbm", f"{_SAM}selfshadinglinearbeamirradiancefactor"),
    "row_shade_factor": (f"{_SAM}selfshadingnonlineardcfactor",),
    "object_shade_factor": (f"{_SAM}partialexternalshadingdcfactor",),
    "external_factor": (f"{_SAM}externalshadingandsoilingbeamirradiancefactor",),
    "soiling_factor": (f"{_SAM}soilingbeamirradiancefactor",),
    "snow": (f"{_SAM}snowcover(?:dcpowerloss)?", "dcpowerlossduetosnow"),
    "soiling_loss": ("slgloss",),
    "shade_loss": ("shdblss", "shdloss"),
    "inverter_limit": ("ilpmax", "inverterclippinglossacpowerlimit"),
    "current_limit": ("ilimax",),
    "low_voltage": ("ilvs?min",),
    "high_voltage": ("ilvmax",),
    "voltage_window": ("inverterclippinglossdcmpptvoltagelimits?",),
    "heat_limit": ("inverterthermalderateloss",),
    "limit_loss": ("egrdlim",),
    "outage_loss": ("unavlss",),
}
_LIMIT_LOSSES = (
    "inverter_limit",
    "current_limit",
    "low_voltage",
    "high_voltage",
    "voltage_window",
    "heat_limit",
    "limit_loss",
)
_SHADE_FACTORS = ("shade_factor", "row_shade_factor", "object_shade_factor")
# SAM's further subarrays, under names like "snow 2".
_COLUMN_PATTERNS |= {
    f"{name} {number}": tuple(p.replace(_SAM, f"subarray{number}") for p in _COLUMN_PATTERNS[name] if _SAM in p)
    for name in ("poa", *_SHADE_FACTORS, "external_factor", "soiling_factor", "snow")
    for number in _SUBARRAYS
}


@dataclass(frozen=True)
class ModelFile:
    role: str
    file: str
    sha256: str
    form: str
    columns: dict[str, str]
    """The column that each quantity came from."""
    hours: pl.DataFrame


def read_plant_models(plant_file: PlantFile) -> list[ModelFile]:
    """Reads the model of the whole plant and those of its sections."""
    return [_read_model(plant_file, section, model) for section, model in plant_file.plant.models.items()]


def model_hours(models: list[ModelFile]) -> pl.DataFrame:
    """The rows of the table `model_hours`, from all of a plant's models."""
    return pl.concat([frame(MODEL_HOURS), *(conformed(MODEL_HOURS, model.hours) for model in models)])


def _read_model(plant_file: PlantFile, section: str | None, model: Model) -> ModelFile:
    role = "model" if section is None else f"sections.{section}.model"
    with located(f"{plant_file.path}: {role}.file"):
        path, *others = plant_file.find([model.file])
        if others:
            raise InputError(f"it matches both {path.name} and {others[0].name}. Name one file.")
    with located(f"{plant_file.path}: {role}: {plant_file.label(path)}"):
        data = read_bytes(path)
        table = next(read_tables(data, model, [mapped.column for _, mapped in model.columns if mapped]))
        columns = _find_columns(table, model)
        hours = _hours(table, columns, model).with_columns(section=pl.lit(section, pl.String))
    names = {name: column.name for name, column in columns.items()}
    return ModelFile(role, plant_file.label(path), hashlib.sha256(data).hexdigest(), table.form, names, hours)


def _hours(table: Table, columns: dict[str, Column], model: Model) -> pl.DataFrame:
    """A row for each interval of the model, by its start, in kW, W/m², °C and m/s.

    - With `rear: unshaded`, `poa_rear` is PVsyst's GlobBak + BackShd.
    - `limited` is true where any loss to an inverter's or the grid's limit is above zero.
    - `unavailable` is true where there is no power in sunshine, or a loss to an outage or to snow.
    - `shaded` is true where `shade_pct` is above the model's shade threshold.

    `shaded` and `limited` are null if the file has no column that shows them.
    """
    rows = _timed(table, list(dict.fromkeys(columns.values())), model)
    numbers = read_numbers(rows, list(dict.fromkeys(columns.values())), table, model)
    step = commonest_step(np.unique(rows["wall"].dt.epoch("s").to_numpy()).astype(float))
    if step is None or rows["wall"].n_unique() < _MIN_DISTINCT_STAMP_SHARE * rows.height:
        raise InputError("it does not have one row for each hour. Export hourly values, or check model.time.")
    values = {name: _converted(name, column, numbers[column], model, step) for name, column in columns.items()}
    time = rows["wall"] - timedelta(seconds=step if model.time.label == "end" else 0)
    hours = pl.DataFrame({"time": time, **values})
    present = set(hours.columns)
    is_unshaded = {"rear_shade", "poa_rear"} <= present and model.rear == "unshaded"
    if is_unshaded:
        hours = hours.with_columns(pl.col("poa_rear") + pl.col("rear_shade"))
    limits = [pl.col(name) > 0 for name in _LIMIT_LOSSES if name in present]
    is_down_in_sunshine = (pl.col("power") <= 0) & (pl.col("poa") > _SUNNY_W_M2)
    outage_losses = [pl.col(name) > 0 for name in _of_all_subarrays(columns, "outage_loss", "snow")]
    return (
        hours.select(
            "time",
            pl.lit(step, pl.Int32).alias("seconds"),
            *(pl.col(name) if name in present else pl.lit(None, pl.Float64).alias(name) for name in MODEL_CHANNELS),
            humidity=_humidity_share(hours) if "humidity" in present else None,
            water_cm=_water_cm(hours) if "water" in present else None,
            at_inverter="inv" in _bare(columns["power"].name),
            limited=pl.any_horizontal(limits) if limits else pl.lit(None, pl.Boolean),
            unavailable=(is_down_in_sunshine | pl.any_horizontal(False, *outage_losses)).fill_null(False),
            rear_is_shaded="poa_rear" in present and not is_unshaded and not model.columns.poa_rear,
            poa_of_subarrays=pl.mean_horizontal(planes)
            if len(planes := _of_all_subarrays(columns, "poa")) > 1
            else None,
            **_shade(columns),
        )
        .with_columns(shaded=pl.col("shade_pct") > default_shade_threshold())
        .sort("time", maintain_order=True)
    )


def _humidity_share(hours: pl.DataFrame) -> pl.Expr:
    """Relative humidity as a share. Exports give a share or percent, and in any climate the size shows which."""
    return pl.col("humidity") / (100 if (hours["humidity"] > _MAX_HUMIDITY_AS_SHARE).any() else 1)


def _water_cm(hours: pl.DataFrame) -> pl.Expr:
    """Precipitable water in cm. Exports give m or cm, and in any climate the size shows which."""
    return pl.col("water") * (1 if (hours["water"] > _MAX_WATER_M).any() else 100)


def _of_all_subarrays(columns: dict[str, Column], *quantities: str) -> list[str]:
    """The columns of these quantities, of every subarray."""
    return [name for name in columns if name.split()[0] in quantities]


def _left_after_soiling(external: str, columns: dict[str, Column]) -> pl.Expr:
    """The share of beam irradiance that soiling leaves, for the subarray of SAM's `external` factor.

    That factor is shading times soiling. Soiling is set by the month, so without a column for it the month's highest
    factor in sunshine is taken.
    """
    if (soiling := external.replace("external", "soiling")) in columns:
        return pl.col(soiling)
    return pl.col(external).filter(pl.col("poa") > _SUNNY_W_M2).max().over(pl.col("time").dt.month())


def _shade(columns: dict[str, Column]) -> dict[str, pl.Expr | bool]:
    """The columns on shade and soiling, with both losses in percent.

    A loss is 1 − factor, or a loss in W/m² over the in-plane irradiance. `shade_pct` is the largest loss of any kind
    and subarray, and `soiling_pct` is the mean. `poa_is_net` says that `poa` is already net of shade.
    """
    externals = _of_all_subarrays(columns, "external_factor")
    shade_shares = [1 - pl.col(name) for name in _of_all_subarrays(columns, *_SHADE_FACTORS)]
    shade_shares += [
        (1 - pl.col(name) / _left_after_soiling(name, columns)).fill_nan(None).round(4) for name in externals
    ]
    shade_shares += [pl.col("shade_loss") / pl.col("poa").clip(1)] if "shade_loss" in columns else []
    soiling_shares = [1 - pl.col(name) for name in _of_all_subarrays(columns, "soiling_factor")]
    soiling_shares = soiling_shares or [1 - _left_after_soiling(name, columns) for name in externals]
    soiling_shares += [pl.col("soiling_loss") / pl.col("poa").clip(1)] if "soiling_loss" in columns else []
    return {
        "soiling_pct": 100 * pl.mean_horizontal(pl.lit(None, pl.Float64), *soiling_shares),
        "shade_pct": 100 * pl.max_horizontal(pl.lit(None, pl.Float64), *shade_shares).clip(0),
        "shade_has_diffuse": _has_diffuse(columns),
        "poa_is_net": bool(re.fullmatch(_NET_OF_SHADE, _bare(columns["poa"].name))),
    }


def _has_diffuse(columns: dict[str, Column]) -> bool:
    """Whether the shade loss is PVsyst's ShdLoss, which includes diffuse light."""
    return "shade_loss" in columns and _bare(columns["shade_loss"].name) == "shdloss"


def _bare(cell: str) -> str:
    """A column's name without case, spaces, signs or unit."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\|.*|\([^()]*\)\s*$|\[.*\]\s*$", "", cell.lower()))


def _find_columns(table: Table, model: Model) -> dict[str, Column]:
    """The column of each quantity: the one in `model.columns`, or else the one with PVsyst's or SAM's name for it.

    Power and in-plane irradiance are required.
    """
    columns = {}
    for name, patterns in _COLUMN_PATTERNS.items():
        if mapped := getattr(model.columns, name, None):
            with located(f"columns.{name}"):
                columns[name] = one_matching(table.columns, mapped.column)
            continue
        matches = (c for p in patterns for c in table.columns if any(re.fullmatch(p, _bare(cell)) for cell in c.cells))
        if column := next(matches, None):
            columns[name] = column
    for name, pvsyst in (("power", "E_Grid"), ("poa", "GlobInc")):
        if name not in columns:
            raise InputError(
                f"it has no column for {name}. Export {pvsyst} from PVsyst, or name the column in "
                f"model.columns.{name}. {suggestion(pvsyst, (column.name for column in table.columns))}"
            )
    if _has_diffuse(columns) and columns.keys() & _SHADE_FACTORS and not model.columns.shade_loss:
        del columns["shade_loss"]  # it includes diffuse light, whereas the factor is for direct light alone
    if model.columns.poa:
        columns = {name: column for name, column in columns.items() if not name.startswith("poa ")}
    if model.columns.poa_rear:
        columns.pop("rear_shade", None)
    elif (
        "poa_rear" in columns
        and _bare(columns["poa_rear"].name) == "globbak"
        and "rear_shade" not in columns
        and "rear" in model.model_fields_set
        and model.rear == "unshaded"
    ):
        raise InputError("rear: unshaded needs BackShd beside GlobBak. Export it, or set rear: shaded.")
    return columns


def _timed(table: Table, values: list[Column], model: Model) -> pl.DataFrame:
    """The cells of the `values` columns, with each row's stamp as `wall`.

    A table of 8,760 rows needs no time column. Its hours are counted from 1 January.
    """
    try:
        time_columns = find_time_columns(table, model.time.column)
        if lacks_date(table, time_columns):
            raise NoTimeColumnError
    except NoTimeColumnError:
        cells = table.load([], values).cells
        if cells.height != _HOURS_IN_A_YEAR:
            raise InputError(
                f"it has no time column, and not {_HOURS_IN_A_YEAR} rows. Name one in model.time.column."
            ) from None
        first = datetime(_MODEL_YEAR, 1, 1, int(model.time.label == "end"))
        return cells.with_columns(wall=pl.lit(first) + pl.duration(hours=pl.int_range(pl.len())))
    body = table.load(time_columns, values)
    cells_of_time = [body.cells[column.key] for column in time_columns]
    try:
        stamps = read_stamps(cells_of_time, model.time, "UTC", year=_MODEL_YEAR)
    except AmbiguousDatesError as error:
        stamps = read_stamps(cells_of_time, model.time, "UTC", most_continuous(error.evidence.days), year=_MODEL_YEAR)
    if body.damaged_lines and body.damaged_lines[0] < body.cells[LINE].max():  # type: ignore[operator]
        raise InputError(f"line {body.damaged_lines[0]} is damaged. Export the model again.")
    # A typical year is stitched from many, and some tools date it 1900, so the year itself means nothing.
    wall = stamps.wall
    years = wall.dt.year().drop_nulls()
    is_one_year_long = len(wall) < _MAX_ROWS_IN_YEARS * _HOURS_IN_A_YEAR
    if len(years) and is_one_year_long and (years.n_unique() > 1 or not FIRST_YEAR <= years[0] <= LAST_YEAR):
        leap = ((wall.dt.month() == 2) & (wall.dt.day() == 29)).any()
        wall = wall.dt.replace(year=_MODEL_LEAP_YEAR if leap else _MODEL_YEAR)
    return timed_rows(body.cells, type(stamps)(wall), time_columns, values, [])


def _converted(name: str, column: Column, numbers: Numbers, model: Model, step: int) -> pl.Series:
    """A column's values in kW, W/m², °C or m/s. Implausible values are an error.

    Energy or irradiation per record is divided by the record's length, which is `step` seconds. Factors and losses are
    left as they are.
    """
    kind = CHANNELS.get("poa_rear" if name == "rear_shade" else name.split()[0])
    if kind is None or kind.is_auxiliary:
        return numbers.values
    mapped = getattr(model.columns, name, None)
    declared = mapped.unit if mapped else None
    stated = find_unit(declared or column.stated_unit)
    per_record = stated is not None and stated.quantity in ("energy", "irradiation")
    if stated and stated.quantity == "energy":
        declared = stated.name.removesuffix("h")
    try:
        with located(f"columns.{name}"):
            unit = choose_unit(column, kind.quantity, declared, numbers.unit, kind.unit)[0]
    except ValueError as error:
        raise InputError(f"columns.{name}: {error}.") from None
    values = (numbers.values * unit.factor + unit.offset) * (HOUR / step if per_record else 1)
    impossible = values.filter(~values.is_between(*MODEL_LIMITS[kind.quantity]))
    too_dim = name == "poa" and not (values > _MIN_PEAK_POA_W_M2).any()
    if len(impossible) or too_dim:
        example = f"never exceeds {values.max()!s}" if too_dim else f"holds {impossible[0]:g}"
        raise InputError(
            f'column "{column.name}" {example} {kind.unit}, which is not plausible. '
            f"Check it, or give its unit in model.columns.{name}."
        )
    return values
