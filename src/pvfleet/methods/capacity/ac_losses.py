"""The AC loss test: inverter output less the meter, over days without interruption (Swami et al. 4.5)."""

import polars as pl

from pvfleet.methods.daylight import daylight_hours
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.contract import AcLossTest
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.verdicts import AC_LOSS, AC_LOSS_DAYS

_MIN_DAYLIGHT_COVERAGE = 0.98
"""A day counts in the AC loss test only if at least this share of its daylight has valid readings of both the meter
and the inverters."""
_MAX_NEGATIVE_LOSS = 0.005
"""The AC loss test is invalid if the inverters' energy falls short of the meter's by more than this share. An inverter
is then probably not listed, or a unit is mistaken."""
_ROUNDING = 1e-12  # a loss exactly on its limit passes


def ac_loss_test(intervals: pl.DataFrame, plant: Plant, test: AcLossTest) -> list[pl.DataFrame]:
    """The verdict on AC losses, and a row for each day, from intervals with their `states` beside them.

    Loss = ΣE_inverters / ΣE_meter − 1, as a fraction, with energies in kWh over the days without interruption.
    Source: Swami, Sheth and Patel (2024), 4.5.
    """
    rows = intervals.filter(pl.col("day").is_between(test.bounds[0].date(), test.bounds[1].date()))
    days = _days(rows, plant) if rows.height else frame(AC_LOSS_DAYS)
    valid = days.filter(pl.col("reason").is_null())
    loss = float(valid["inverter_kwh"].sum()) / float(valid["meter_kwh"].sum()) - 1 if valid.height else None
    reason = None
    if valid.height < test.valid_days:
        reason = f"{valid.height} day(s) ran without interruption, and {test.valid_days} are needed."
    elif loss is not None and loss < -_MAX_NEGATIVE_LOSS:
        reason = "The meter reads more than the inverters. Check that every inverter is listed, and their units."
    verdict = "invalid" if reason or loss is None else "pass" if loss <= test.max_pct / 100 + _ROUNDING else "fail"
    return [
        frame(
            AC_LOSS,
            [
                {
                    "valid_days": valid.height,
                    "loss": loss,
                    "limit": test.max_pct / 100,
                    "verdict": verdict,
                    "reason": reason,
                }
            ],
        ),
        days,
    ]


def _days(rows: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Each day's `inverter_kwh`, `meter_kwh` and `loss`, with the `reason` why the day does not count, if any.

    An interval is summed if the inverters produce, the meter has a reading, and none of their readings is flagged.
    A day does not count if a reading shows an outage, or if the summed intervals cover too little of its daylight.
    """
    meters = [
        sensor for channel in ("power", "energy", "inverter_power") for sensor in sensors_in(rows.columns, channel)
    ]
    is_unflagged = ~pl.any_horizontal(flagged(sensor, ~Flag(0)) for sensor in meters)
    counted = is_unflagged & (pl.col("inverter_power") > 0) & pl.col("power").is_not_null()
    hours = pl.col("seconds") / HOUR
    bright = daylight_hours(rows, plant.site.zone)
    is_bright = pl.col("time").dt.truncate("1h").is_in(bright["hour"].implode())
    days = (
        rows.with_columns(down=pl.col("down_share") > pl.col("inferred_share"))
        .group_by("day")
        .agg(
            pl.col("down").any(),
            inverter_kwh=(pl.col("inverter_power") * hours).filter(counted).sum(),
            meter_kwh=(pl.col("power") * hours).filter(counted).sum(),
            covered_hours=hours.filter(is_bright & counted).sum(),
        )
    )
    days = days.join(bright.group_by("day").len("daylight_hours"), on="day", how="left").sort("day")
    has_gaps = pl.col("covered_hours") < _MIN_DAYLIGHT_COVERAGE * pl.col("daylight_hours").fill_null(24)
    reason = (
        pl.when("down")
        .then(pl.lit("An inverter or the plant was down."))
        .when(has_gaps | (pl.col("meter_kwh") <= 0))
        .then(pl.lit("Readings are missing, or the plant stood still, in daylight."))
    )
    return conformed(
        AC_LOSS_DAYS,
        days.with_columns(
            loss=pl.when(pl.col("meter_kwh") > 0).then(pl.col("inverter_kwh") / pl.col("meter_kwh") - 1), reason=reason
        ),
    )
