"""A test's records: the validated data of its period, averaged to its interval."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from pvfleet.methods.account.stops import STANDSTILL
from pvfleet.methods.averaging import (
    QUARTER_HOUR,
    fitting_interval,
    interval_start,
    mean_for,
    seconds_with,
    with_quarter_hours,
)
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.constraint import codes_apply, constrained_share, state_of
from pvfleet.methods.capacity.variables import irradiance, with_spectral_factor, with_variables
from pvfleet.methods.quality.combine import combined, counter_tick_kw, sensors_behind, with_channels
from pvfleet.methods.quality.flags import INVALID, Flag, flagged, unless_flagged
from pvfleet.methods.quality.flat_lining import flat_lining_level
from pvfleet.methods.thermal import SUNNY_W_M2
from pvfleet.methods.timeline import utc_of
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.channels import RECORD_CHANNELS, name_of, sensors_in
from pvfleet.schemas.expression import EXTRA_VARIABLES
from pvfleet.schemas.zones import local

_MIN_METERED_SHARE = 0.5
"""A test takes the inverters' power if the meter has less than this share of their number of readings in sunshine."""
_NEAR_LIMIT_SHARE = 0.05
"""Where it is unclear whether a limit acts, the `plateau` filter drops a record whose power lies within this share of
the range of that day's limits."""
_ROUNDING = 1e-6  # a smaller share of the plant is not down
# Each sensor of these channels keeps a column in the records.
_REDUNDANT_CHANNELS = ("poa", "poa_rear", "t_ambient", "t_module", "wind")


@dataclass(frozen=True)
class PlantStates:
    """The plant's `states` by quarter hour, and its `corrections` by day."""

    states: pl.DataFrame
    corrections: pl.DataFrame


def span_needed(test: CapacityTest, zone: str) -> tuple[datetime, datetime]:
    """The instants between which a test's records lie. Its last interval runs past its end."""
    start, end = (utc_of(bound, zone) for bound in test.bounds)
    return start, end + timedelta(seconds=HOUR)


def averaged_records(records: pl.DataFrame, states_of_plant: PlantStates, case: Case) -> pl.DataFrame:
    """One row per test interval: the channels' means, and what the filters need to know of the time within it.

    Takes validated records. An interval belongs to the test if it starts within the test's bounds. Its `power` (kW)
    and `irradiance` (W/m²) are means over the moments that have both, and are null if those cover less of it than
    `min_coverage_pct`. Beside the means, a row has:

    - `power_sd`, `irradiance_sd`, `power_peak` and `readings`, of the readings within the interval;
    - `state`, which is unconstrained, constrained or mixed;
    - `is_down`, `down_share`, `plateau_kw` and `near_limit`, for outages and limits at any time within it;
    - `has_flagged` and `has_false`, if it uses readings that validation flags, or that it knows to be false;
    - `covered`, `stalled`, `detached` and `shifted`, for that day's faults of a sensor, the trackers or a clock;
    - `at_inverter` and `has_codes`, which say for the whole test where power is measured and if status codes are used.
    """
    plant, test, zone = case.plant, case.test, case.plant.site.zone
    start, end = (utc_of(bound, zone) for bound in test.bounds)
    recording_intervals = records.filter(pl.col("time").is_between(start, end))["record_seconds"].unique().to_list()
    step = fitting_interval(test.interval, recording_intervals)
    rows = records.with_columns(slot=interval_start(pl.lit(step), zone)).filter(pl.col("slot").is_between(start, end))
    extras = {name: combined(sensors_in(rows.columns, name), test.uses_validation) for name in EXTRA_VARIABLES}
    # Leading and lagging must not cancel in the mean.
    extras["power_factor"] = extras["power_factor"].abs()
    rows = with_spectral_factor(with_channels(rows, plant, test.uses_validation).with_columns(**extras), case)
    rows, at_inverter = _at_one_measuring_point(rows.with_columns(irradiance=irradiance(case)), case)
    rows = _with_states(rows, states_of_plant.states, case)
    rows = rows.with_columns(constrained=constrained_share(rows, case))
    mean = mean_for(rows)
    # Power and irradiance must be means over the same moments.
    both = pl.col("power").is_not_null() & pl.col("irradiance").is_not_null()
    paired = {name: pl.when(both).then(name) for name in ("power", "irradiance")}
    is_covered = seconds_with(paired["power"]) >= step * test.min_coverage_pct / 100
    irradiance_channels = ["poa", "poa_rear", *(["spectral_factor"] if test.spectral_correction else [])]
    rear = ["poa_rear"] if plant.rear_weight(test) else []
    peers = [sensor for channel in _REDUNDANT_CHANNELS for sensor in sensors_in(rows.columns, channel)]
    used = [
        sensor for channel in ("power", "poa", "t_ambient", *rear) for sensor in sensors_behind(rows.columns, channel)
    ]

    def uses_flagged(flags: Flag) -> pl.Expr:
        return pl.any_horizontal(False, *(flagged(s, flags) for s in used if not test.uses_validation)).any()

    averaged = rows.group_by(time="slot").agg(
        *(pl.when(is_covered).then(mean(value)).alias(name) for name, value in paired.items()),
        *(value.std().alias(f"{name}_sd") for name, value in paired.items()),
        *(mean(pl.when(both).then(name)).alias(name) for name in irradiance_channels),
        *(
            mean(pl.col(name)).alias(name)
            for name in (*RECORD_CHANNELS, *EXTRA_VARIABLES)
            if name not in ("power", *irradiance_channels)
        ),
        *(mean(unless_flagged(s) if test.uses_validation else pl.col(s)).alias(s) for s in peers),
        pl.col("down_share", "plateau_kw", "is_down", "near_limit").max(),
        state=state_of(pl.col("constrained")),
        power_peak=pl.col("power").max(),
        readings=both.sum(),
        has_flagged=uses_flagged(INVALID | Flag.DISAGREEMENT),
        has_false=uses_flagged(INVALID),
    )
    averaged = averaged.sort("time").with_columns(seconds=pl.lit(step, pl.Int32), day=local(zone).dt.date())
    is_shifted = (pl.col("power") != 0) | ((pl.col("inverter_power") != 0) & at_inverter) | pl.col("unsettled")
    faults = states_of_plant.corrections.select("day", "covered", "stalled", "detached", shifted=is_shifted)
    averaged = averaged.join(faults, on="day", how="left", maintain_order="left")
    return with_variables(averaged.with_columns(at_inverter=at_inverter, has_codes=codes_apply(rows, case)), case)


def _at_one_measuring_point(rows: pl.DataFrame, case: Case) -> tuple[pl.DataFrame, bool]:
    """The records with `power` from one measuring point throughout, and whether that point is the inverters.

    It is the meter, unless the meter lacks most of the test or is itself the inverters. The two are never mixed, since
    AC losses lie between them.
    """
    inverters = {name_of(sensor) for sensor in sensors_in(rows.columns, "inverter_power")}
    if not inverters:
        return rows, False
    meters = [sensors_in(rows.columns, channel) for channel in ("power", "energy")]
    if {name_of(sensor) for sensors in meters for sensor in sensors} <= inverters:
        return rows, True
    is_metered = pl.any_horizontal(combined(sensors, case.test.uses_validation).is_not_null() for sensors in meters)
    metered, is_sunny = pl.when(is_metered).then("power"), pl.col("poa") > SUNNY_W_M2
    meter_readings = metered.filter(is_sunny).count()
    inverter_readings = pl.col("inverter_power").filter(is_sunny).count()
    at_inverter = bool(rows.select(meter_readings < _MIN_METERED_SHARE * inverter_readings).item())
    return rows.with_columns(power=pl.col("inverter_power") if at_inverter else metered), at_inverter


def _with_states(rows: pl.DataFrame, states: pl.DataFrame, case: Case) -> pl.DataFrame:
    """Adds `down_share`, `is_down`, `plateau_kw` and `near_limit` to the records, from the plant's quarter hours.

    An outage counts if readings show it or the event log declares it. One that is only inferred drops no record, and
    is left to the caveats.

    A stop of minutes marks only the records in which a meter or an inverter stands still, not its whole quarter hour.
    In a section, an outage that readings show counts only while one of the section's meters or inverters stands still
    in sunshine. A section is limited where the plant is, and where the section's power flat-lines.
    """
    zone, limit_kw = case.plant.site.zone, pl.col("plateau_kw")
    observed_share = pl.col("down_share") - pl.col("inferred_share")
    states = states.select(
        "time", "brief_share", "plateau_kw", "is_declared_down", "is_unclear", down_share=observed_share.clip(0)
    )
    rows = rows.join_asof(states.with_columns(pl.col("time").set_sorted()), on="time")
    meters = [sensor for channel in ("power", "inverter_power") for sensor in sensors_behind(rows.columns, channel)]
    is_sunny = pl.col("poa") > SUNNY_W_M2
    is_off = pl.any_horizontal(
        False, *(~(unless_flagged(s) > STANDSTILL * unless_flagged(s).max()).fill_null(False) for s in meters)
    )
    if case.section:
        is_affected = is_off & is_sunny
    else:
        lasting_share = pl.col("down_share") - pl.col("brief_share")
        is_affected = (lasting_share > _ROUNDING) | is_off | (pl.col("seconds") >= QUARTER_HOUR)
    rows = rows.with_columns(down_share=pl.col("down_share") * is_affected.fill_null(False))
    if case.section:
        rows = rows.with_columns(
            plateau_kw=pl.coalesce(pl.lit(_flat_lining(rows, zone)), pl.when(limit_kw.is_not_null()).then("power"))
        )
    day = local(zone).dt.date()
    is_near = pl.col("power").is_between(
        (1 - _NEAR_LIMIT_SHARE) * limit_kw.min().over(day), (1 + _NEAR_LIMIT_SHARE) * limit_kw.max().over(day)
    )
    return rows.with_columns(
        is_down=(pl.col("down_share") > 0) | pl.col("is_declared_down"), near_limit=pl.col("is_unclear") & is_near
    )


def _flat_lining(rows: pl.DataFrame, zone: str) -> pl.Series:
    """For each record, the level in kW at which power flat-lines, or null.

    It is sought in quarter-hour means, which show it best, whatever the test's interval.
    """
    keyed = with_quarter_hours(rows.select("record_start", "record_seconds", "seconds", "power", "poa"), zone)
    quarters = keyed.group_by(time="interval").agg(
        pl.col("power", "poa").mean(),
        pl.col("power", "poa").std().name.suffix("_sd"),
        seconds=pl.col("interval_seconds").max(),
    )
    quarters = quarters.sort("time").with_columns(day=local(zone).dt.date())
    levels = quarters.select(interval="time", level=flat_lining_level(quarters, counter_tick_kw(rows)))
    return keyed.join(levels, on="interval", how="left", maintain_order="left")["level"]
