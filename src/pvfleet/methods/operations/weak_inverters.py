"""Inverters that run, and lag their peers."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.quality.flags import trusted
from pvfleet.methods.quality.inverters import SUNNY
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import INVERTER_DAYS
from pvfleet.schemas.tables.operations import INVERTER_PERFORMANCE

_RUNNING = 0.1  # of its own usual yield
_LEAST_HOURS = 2.0
_SMALLEST_LAG, _NOISES = 0.05, 6.0  # the second counts median changes from day to day
_FEWEST_DAYS = 3
_USUAL = 0.8  # the quantile of its days that counts as an inverter's healthy level


def inverter_days(rows: pl.DataFrame) -> pl.DataFrame:
    """Each inverter's daily sums in sunshine, from a year's records with `nominal_kw` and `limit`."""
    inverters = sensors_in(rows.columns, "inverter_power")
    lit = rows.lazy().filter(pl.col("poa") > SUNNY, pl.col("nominal_kw") > 0)
    hours, days = pl.col("seconds") / HOUR, [frame(INVERTER_DAYS).lazy()]
    for inverter in inverters if len(inverters) > 1 else ():
        own = lit.select("day", "seconds", "nominal_kw", "limit", kw=trusted(inverter)).drop_nulls("kw")
        ratio = pl.col("kw") / pl.col("nominal_kw")
        is_on = ratio > _RUNNING * ratio.quantile(0.95)
        # The record in which it stops or starts is partly an outage.
        runs = is_on & is_on.shift(1, fill_value=True) & is_on.shift(-1, fill_value=True) & pl.col("limit").is_null()
        sums = (
            own.with_columns(runs=runs)
            .group_by("day")
            .agg(
                energy_kwh=(pl.col("kw") * hours).sum(),
                nominal_kwh=(pl.col("nominal_kw") * hours).sum(),
                running_kwh=(pl.col("kw") * hours).filter("runs").sum(),
                running_nominal_kwh=(pl.col("nominal_kw") * hours).filter("runs").sum(),
                running_hours=hours.filter("runs").sum(),
            )
        )
        days.append(sums.sort("day").select(pl.lit(name_of(inverter)).alias("inverter"), pl.all()))
    return pl.concat(days).collect()


def against_peers(days: pl.DataFrame) -> pl.DataFrame:
    """Each yield over the inverter's own healthy level, and then over the median of that among the others."""
    if days.is_empty():
        return frame(INVERTER_PERFORMANCE).with_columns(
            own=pl.lit(None, pl.Float64), running_kwh=pl.lit(None, pl.Float64)
        )
    running = pl.when(pl.col("running_hours") >= _LEAST_HOURS).then(
        pl.col("running_kwh") / pl.col("running_nominal_kwh")
    )
    healthy = running.quantile(_USUAL).over("inverter")
    rows = days.with_columns(own=running / healthy, whole=pl.col("energy_kwh") / pl.col("nominal_kwh") / healthy)
    rows = rows.with_columns(relative_running=pl.col("own") / _median_of_others("own"))
    centre = (
        pl.col("relative_running")
        .filter(pl.col("relative_running") >= pl.col("relative_running").quantile(0.6))
        .median()
        .over("inverter")
    )
    peers = pl.coalesce(
        pl.when(pl.col("whole").max().over("day") > _RUNNING).then(pl.col("whole").quantile(0.5, "higher").over("day")),
        1.0,
    )
    rows = rows.with_columns(
        relative_running=pl.col("relative_running") / centre, relative=pl.col("whole") / peers.clip(_RUNNING)
    )
    return (
        conformed(INVERTER_PERFORMANCE, rows)
        .fill_nan(None)
        .with_columns(rows["own"], rows["running_kwh"])
        .sort("inverter", "day")
    )


def _median_of_others(column: str) -> pl.Expr:
    """Leaving one value out moves the median to a neighbour in the day's order."""
    value = pl.col(column)
    ordered, others, place = (
        value.drop_nulls().sort(),
        value.count().cast(pl.Int64) - 1,
        value.rank("ordinal").cast(pl.Int64) - 1,
    )

    def at(index: pl.Expr) -> pl.Expr:
        return ordered.gather((index + (index >= place)).clip(0), null_on_oob=True)

    return pl.when(others > 0).then((at((others - 1) // 2) + at(others // 2)) / 2).over("day")


def weak_spells(relative: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame, date | None]]:
    """Each inverter's runs of weak days with `kwh` lost, and the day on which it was well again.

    It must fall short of its own level too, or a peer that gets better would make it look weak. The loss is
    E·(1 / relative − 1), with E its energy in kWh while it ran.
    """
    for (inverter,), own in relative.drop_nulls("relative_running").partition_by("inverter", as_dict=True).items():
        level = own["relative_running"].to_numpy()
        if len(level) < 2 * _FEWEST_DAYS:
            continue
        lag = max(_SMALLEST_LAG, _NOISES * float(np.median(np.abs(np.diff(level)))))
        smooth = pl.col("relative_running").rolling_median(3, min_samples=1, center=True)
        runs = own.with_columns(smooth=smooth, next_day=pl.col("day").shift(-1)).with_columns(
            run=(pl.col("smooth") < 1 - lag / 2).rle_id()
        )
        is_weak = ((pl.col("smooth") < 1 - lag).sum() >= _FEWEST_DAYS) & (pl.col("own").median() < 1 - lag / 2)
        for spell in runs.filter(is_weak.over("run")).partition_by("run"):
            lost = pl.col("running_kwh") * (1 / pl.col("relative_running") - 1).clip(0)
            yield str(inverter), spell.select("day", "relative_running", kwh=lost), spell["next_day"][-1]
