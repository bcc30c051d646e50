"""Quarter-hour records made ready for the long-term analyses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.clocks.realign import CLOCKS
from pvfleet.methods.conditioning.corrections import clock_note, is_marked
from pvfleet.methods.conditioning.records import conditioned
from pvfleet.methods.conditioning.sensors import GOOD_IRRADIANCE
from pvfleet.methods.events import from_day_on
from pvfleet.methods.findings.base import HOURS, Finding, duration, episodes
from pvfleet.methods.performance.counter_gaps import counter_excess, counter_readings, with_counter_gaps
from pvfleet.methods.performance.expected import expected_power, reference_temperature
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.performance.ratio import daily_sums, every_day
from pvfleet.methods.quality.combine import is_coarse, sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.quality.flat_lining import limit_kind
from pvfleet.methods.sensors.pyranometer_drift import daily_sky
from pvfleet.methods.trends import sizes
from pvfleet.methods.trends.baseline import Baseline
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.daily import daily_rain, daily_yield, inverter_shares, normalised_records
from pvfleet.methods.trends.plain_yield import METER, UncorrectedYield
from pvfleet.methods.years import Tables, Years, rounded_for_reuse
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.guarantees import OF_DEVICES
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import BASIS, DAILY_SUMS, DAILY_YIELD, INVERTER_YIELD, OPERATING
from pvfleet.schemas.tables.records import FINDINGS

_MAX_CORRECTED_OUTAGE_SHARE = 0.08
"""A record is usable for trends, and is corrected for the outage, with up to this share of the plant down. A plant of
many inverters nearly always has one down."""
_MIN_SHAPE = 0.8
"""A record is usable for trends only where the healthy plant makes more than this share of its median yield. The model
knows deep shade too roughly for a trend."""
_MAY_CLIP_SHARE = 0.98
"""A record is not usable for trends if the plant at its best would reach this share of its clipping limit in that
weather."""
_PEAK_CLIPS_SHARE = 0.995
"""A record is not usable for trends if its highest reading reaches this share of the clipping limit."""
_MIN_YEAR_POWER_SHARE = 0.2
"""A year of data helps to set the year-on-year filters only if its high power is at least this share of the better
years'."""
_MIN_CLIPPING_HOURS = 2
"""The finding `clipping` needs at least this many hours at the clipping limit."""
_MIN_CLIPPED_ENERGY_SHARE = {"declared": 0.02, "undeclared": 0.003}
"""The finding `clipping` needs a loss of this share of the energy, with and without a declared `system.ac_kw`. Some
clipping at the declared rating is by design."""
_BEST_YIELD_QUANTILE = 0.9  # of a year's unconstrained records: the plant at its best
_BETTER_YEARS_QUANTILE = 0.75
_UNCLIPPED_YIELD_QUANTILE = 0.7  # a month's better usable records are the nearest to what clipped ones would have done
_ANY_GAP_DAYS = 10**6  # joins all clipped days into one finding
_MIN_PAIRED_SHARE = 0.8
"""A quarter hour enters trends only if it has both power and irradiance for at least this share of its time."""
_INVALID_DAY_MARKS = ("unsettled", "stalled", "covered", "wandered")  # columns of `corrections`
_INVERTER_DAY = ["inverter", "day"]
_IS_UNCONSTRAINED = (
    pl.col("irradiance").is_between(*GOOD_IRRADIANCE)
    & (pl.col("power") > 0)
    & (pl.col("nominal_kw") > 0)
    & pl.col("limit").is_null()
    & ~pl.col("is_unclear")
    & (pl.col("down_share") - pl.col("inferred_share") <= _MAX_CORRECTED_OUTAGE_SHARE)
    & (pl.col("paired_seconds") >= _MIN_PAIRED_SHARE * pl.col("seconds"))
    & (pl.col("filled_seconds") == 0)
    & pl.col("stand_in").is_null()
    & pl.col("is_steady")
    & (pl.col("lasting_shape") > _MIN_SHAPE)
)


@dataclass(frozen=True)
class Operation:
    """The tables `inverter_yield`, `tracking_basis`, `daily_sums` and `daily_yield`, and any finding of clipping."""

    inverter_yield: pl.DataFrame
    basis: pl.DataFrame
    sums: pl.DataFrame
    days: pl.DataFrame
    findings: pl.DataFrame


@dataclass(frozen=True)
class _Levels:
    """The levels that the filters go by. They are the same in all years, since a change would look like a trend."""

    best: list[tuple[date, float | None]]
    """The plant's best ratio of unconstrained to nominal power, from the first day of each size."""
    year_on_year: dict[str, tuple[float, float]]
    """The high power and the typical yield that the year-on-year method filters by, for the meter and each inverter."""


def operation(
    years: Years,
    baseline: Baseline,
    corrections: pl.DataFrame,
    judged_days: pl.DataFrame,
    peer_days: pl.DataFrame,
    overruled_days: pl.DataFrame,
    model: pl.DataFrame,
    plant: Plant,
) -> Operation:
    """The daily sums and yields that PR, degradation, soiling and losses rest on.

    Takes the years of interval records with their `states` beside them, and the tables that the other arguments are
    named after. A first pass over the years settles the filters' levels. A second applies them, and also gives each
    year's `operating` records.
    """
    model, weather = model.filter(pl.col("section").is_null()), baseline.weather
    # Without the fields that change with each new day, so that the stored work on earlier years can be reused.
    lasting = replace(baseline, first_day=None, last_day=None, temperature_note=None, sensor_doubt_pct_per_year=0)
    yearly = years.each(_levels_of_year, plant, lasting, per_year=[years.split(corrections)])
    levels = _levels(yearly["best"], yearly["plain"], baseline, len(years.starts))
    tables = years.each(_operating_year, plant, lasting, levels, model, per_year=[years.split(corrections)])
    days = tables["days"].sort("day").join(judged_days, on="day", how="left", maintain_order="left")
    basis = Basis(
        irradiance_source=irradiance_source(plant),
        irradiance_note=baseline.irradiance_note,
        sensor_doubt_pct_per_year=baseline.sensor_doubt_pct_per_year,
        rear_weight=weather.rear_weight,
        module_temperature=weather.temperature,
        reference_temperature_c=reference_temperature(model, plant, weather.temperature == "measured"),
        expected_from=expected_power(model, plant, weather.rear_weight)[1],
        ceiling_kw=baseline.clipping_limits[-1][1],
        first_day=baseline.first_day,
        last_day=baseline.last_day,
        reason=_reason(plant),
        clock_note=clock_note(corrections),
        temperature_note=baseline.temperature_note,
        pyranometers=baseline.pyranometers,
    )
    sums = with_counter_gaps(every_day(tables["sums"]), tables["counter"], plant)
    sums = _with_device_availability(sums, judged_days, overruled_days)
    weak = peer_days.select(*_INVERTER_DAY, "weak_since")
    return Operation(
        conformed(INVERTER_YIELD, tables["inverters"].join(weak, on=_INVERTER_DAY, how="left", maintain_order="left")),
        frame(BASIS, [basis]),
        conformed(DAILY_SUMS, sums),
        conformed(DAILY_YIELD, days.with_columns(pl.col("snow").fill_null(False))),
        frame(FINDINGS, list(_clipping(tables["clipped"], float(sums["energy_kwh"].sum()), plant))),
    )


def _with_device_availability(
    sums: pl.DataFrame, judged_days: pl.DataFrame, overruled_days: pl.DataFrame
) -> pl.DataFrame:
    """Adds the daily sums behind `availability_tracker` and `dc_in_service`, weighted by seconds of sunshine.

    The part of a day's shortfall that is overruled counts as available.
    """
    detected = sums.select("day").join(judged_days, on="day", how="left", maintain_order="left")
    overruled = sums.select("day").join(overruled_days, on="day", how="left", maintain_order="left")
    for name in OF_DEVICES:
        share = detected[name] + (1 - detected[name]) * overruled[name].fill_null(0)
        seen = pl.when(share.is_not_null()).then("sunny")
        sums = sums.with_columns(seen.alias(f"{name}_seen"), (seen * share).alias(f"{name}_sum"))
    return sums


def _records(
    intervals: pl.DataFrame, corrections: pl.DataFrame, plant: Plant, baseline: Baseline
) -> tuple[pl.DataFrame, UncorrectedYield]:
    """The conditioned records with their `limit`, and the year-on-year yield, which takes the clocks as logged."""
    rows = logged = conditioned(intervals, corrections, plant, baseline.weather, baseline.inverters)
    if corrections.select(pl.any_horizontal(pl.col(CLOCKS) != 0).any()).item():
        unmoved = corrections.with_columns(pl.col(CLOCKS) * 0)
        logged = conditioned(intervals, unmoved, plant, baseline.weather, baseline.inverters)
    ceiling = from_day_on(baseline.clipping_limits)
    return rows.with_columns(limit=limit_kind(ceiling), ceiling_kw=ceiling), UncorrectedYield(logged)


def _levels_of_year(intervals: pl.DataFrame, plant: Plant, baseline: Baseline, corrections: pl.DataFrame) -> Tables:
    rows, uncorrected = _records(intervals, corrections, plant, baseline)
    best = (pl.col("power") / pl.col("nominal_kw")).filter(_IS_UNCONSTRAINED).quantile(_BEST_YIELD_QUANTILE)
    parts = sizes.split(rows, [day for day, _ in baseline.clipping_limits])
    bests = pl.concat(part.select(best=best, size=pl.lit(size, pl.Int32)) for size, part in parts.items())
    return {"best": bests, "plain": uncorrected.levels()}


def _levels(bests: pl.DataFrame, uncorrected: pl.DataFrame, baseline: Baseline, years: int) -> _Levels:
    """The medians of the single years' levels."""
    medians = dict(bests.drop_nulls().group_by("size").agg(pl.median("best")).iter_rows())
    size_days: Sequence[date] = [day for day, _ in baseline.clipping_limits]
    of_better_years = pl.col("high").quantile(_BETTER_YEARS_QUANTILE, "higher").over("name")
    ran = pl.col("high") >= _MIN_YEAR_POWER_SHARE * of_better_years
    return _Levels(
        [(day, medians.get(size) and rounded_for_reuse(medians[size], years, 3)) for size, day in enumerate(size_days)],
        {
            name: (rounded_for_reuse(high, years, 3), rounded_for_reuse(typical, years, 2))
            for name, high, typical in uncorrected.filter(ran).group_by("name").median().sort("name").iter_rows()
        },
    )


def _operating_year(
    intervals: pl.DataFrame,
    plant: Plant,
    baseline: Baseline,
    levels: _Levels,
    model: pl.DataFrame,
    corrections: pl.DataFrame,
) -> Tables:
    """One year's `operating` records, daily sums, daily yields, counter readings and clipped records.

    A record is `usable` for trends if the plant runs unconstrained in good, steadily measured irradiance, if it could
    not have clipped, and if no clock, pyranometer or tracker is at fault on its day.
    """
    rows, uncorrected_yield = _records(intervals, corrections, plant, baseline)
    weather, ceiling = baseline.weather, pl.col("ceiling_kw")
    uncorrected = uncorrected_yield.days(levels.year_on_year)
    # Judged by the irradiance and not by power, which would let in brighter records as the plant ages or soils.
    could_clip = (pl.col("nominal_kw") * from_day_on(levels.best) >= _MAY_CLIP_SHARE * ceiling).fill_null(False)
    may_clip = could_clip | (pl.col("power_peak") >= _PEAK_CLIPS_SHARE * ceiling)
    is_invalid_day = is_marked(corrections, *_INVALID_DAY_MARKS)
    usable = _IS_UNCONSTRAINED & ~may_clip.fill_null(False) & ~is_invalid_day
    inputs = [sensor for channel in ("power", "poa") for sensor in sensors_behind(rows.columns, channel)]
    windy = rows.with_columns(pl.col("wind").fill_null(pl.lit(weather.wind, pl.Float64)))
    rows = rows.with_columns(
        usable=usable.fill_null(False),
        is_coarse=is_coarse(rows),
        counter_excess_kwh=counter_excess(intervals),
        expected_kw=windy.with_columns(kw=expected_power(model, plant, weather.rear_weight, rows.columns)[0])["kw"],
        impossible=(pl.col("paired_seconds") == 0)
        & pl.any_horizontal(False, *(flagged(s, Flag.RANGE) for s in inputs)),
    )
    names = {name: name_of(name) for name in levels.year_on_year}
    names |= {inverter.columns[0]: inverter.id for inverter in baseline.inverters if len(inverter.columns) == 1}
    inverters = uncorrected.filter(pl.col("name") != METER).with_columns(inverter=pl.col("name").replace(names))
    normalised = normalised_records(rows)
    shares = inverter_shares(normalised, baseline.inverters)
    inverters = inverters.join(shares, on=_INVERTER_DAY, how="full", coalesce=True).drop("name").sort(_INVERTER_DAY)
    days = daily_sky(
        rows.filter(~is_invalid_day, pl.col("stand_in").is_null(), "is_steady"),
        plant,
        weather.temperature == "measured" and bool(weather.attached_sensors(rows.columns)),
    )
    for more in (daily_yield(normalised), daily_rain(rows), uncorrected.filter(name=METER).drop("name")):
        days = days.join(more, on="day", how="full", coalesce=True)
    usable_yields = (pl.col("power") / pl.col("nominal_kw")).filter("usable")
    unclipped_yield = usable_yields.quantile(_UNCLIPPED_YIELD_QUANTILE).over(pl.col("day").dt.truncate("1mo"))
    lost_kw = (unclipped_yield * pl.col("nominal_kw") * (1 - pl.col("down_share")) - pl.col("power")).clip(0)
    return {
        OPERATING.name: rows.select(list(OPERATING.columns)).filter(
            pl.col("pr_energy_kwh").is_not_null() | pl.col("usable")
        ),
        "inverters": inverters,
        "sums": daily_sums(rows, baseline.daylight, plant),
        "counter": counter_readings(intervals),
        "days": days.sort("day"),
        "clipped": rows.select("day", "seconds", "power", "limit", lost_kw=lost_kw).filter(limit="clipping"),
    }


def _clipping(clipped: pl.DataFrame, energy_kwh: float, plant: Plant) -> Iterator[Finding]:
    """The finding `clipping`, if the `clipped` records last long enough and lose enough of the plant's energy."""
    hours, lost_kwh, level = clipped.select(
        HOURS, (pl.col("lost_kw") * pl.col("seconds")).sum() / HOUR, pl.median("power")
    ).row(0)
    min_share = _MIN_CLIPPED_ENERGY_SHARE["declared" if plant.system.ac_kw else "undeclared"]
    if hours >= _MIN_CLIPPING_HOURS and lost_kwh >= min_share * energy_kwh:
        (days,) = episodes(clipped["day"], bridge=_ANY_GAP_DAYS)
        message = (
            f"Power is clipped at {in_digits(level, 5)} kW for {duration(clipped)} {days}. Its cost is clipping_kwh "
            "in the losses."
        )
        yield Finding("clipping", "power", None, days.first, days.last, message)


def _reason(plant: Plant) -> str | None:
    """Why the plant can have no long-term results, or None if it can."""
    if "power" not in plant.channels:
        return "The plant has no power channel."
    if irradiance_source(plant) is None:
        return "The plant has no poa channel. With site.latitude and site.longitude, irradiance would be estimated."
    return None
