"""What a kWh was worth at each time."""

import polars as pl

from pvfleet.methods.findings.base import duration
from pvfleet.schemas.commercial import Tariff
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS

_PRICE_STEP_S = 300  # a record's price is sampled this often


def with_prices(records: pl.DataFrame, tariff: Tariff | None, timed: pl.DataFrame) -> pl.DataFrame:
    """Adds the `price` of a kWh to records with `time`, `seconds` and `day`. It is null where the tariff has none.

    `timed` holds the prices from files, with `time`, `end` and `price`. They win over a month's price, and that wins
    over `price_per_kwh`.
    """
    if tariff is None:
        return records.with_columns(price=pl.lit(None, pl.Float64))
    by_month = tariff.monthly_price_per_kwh or {}
    key = pl.col("day").dt.strftime("%Y-%m" if isinstance(by_month, dict) else "%m")
    prices = by_month if isinstance(by_month, dict) else {f"{n:02}": price for n, price in enumerate(by_month, 1)}
    monthly = key.replace_strict(prices, default=None, return_dtype=pl.Float64) if prices else pl.lit(None, pl.Float64)
    return records.with_columns(
        price=pl.coalesce(pl.lit(_mean_prices(records, timed)), monthly, pl.lit(tariff.price_per_kwh, pl.Float64))
    )


def missing_prices(records: pl.DataFrame, timed: pl.DataFrame) -> pl.DataFrame:
    """A finding if the file of prices leaves out any of these records."""
    if (without := records.filter(_mean_prices(records, timed).is_null())).is_empty():
        return frame(FINDINGS)
    first, last = without["day"][0], without["day"][-1]
    message = (
        f"tariff.prices has no price for {duration(without)} of daylight from "
        f"{first} to {last}. Losses then take the month's price or price_per_kwh, if there is one."
    )
    return frame(FINDINGS, [{"kind": "prices_missing", "first_day": first, "last_day": last, "message": message}])


def _mean_prices(records: pl.DataFrame, timed: pl.DataFrame) -> pl.Series:
    """Each record's mean price over its five-minute steps, since prices may be finer or coarser than the records."""
    if timed.is_empty() or records.is_empty():
        return pl.repeat(None, records.height, dtype=pl.Float64, eager=True)
    steps = records.select("time", step=pl.int_ranges(0, "seconds", _PRICE_STEP_S)).with_row_index().explode("step")
    at = steps.select("index", time=pl.col("time") + pl.duration(seconds="step")).sort("time")
    priced = at.join_asof(timed.sort("time"), on="time").with_columns(
        pl.when(pl.col("time") < pl.col("end")).then("price")
    )
    return priced.group_by("index").agg(pl.mean("price")).sort("index")["price"]


def revenue(kwh: pl.Expr) -> pl.Expr:
    """Σ energy × price. It is null if any of the energy lacks a price, since a part must not pass for the whole."""
    is_priced = pl.col("price").is_not_null() | (kwh.fill_null(0) == 0)
    return pl.when(is_priced.all() & (pl.col("price").count() > 0)).then((kwh * pl.col("price")).sum())
