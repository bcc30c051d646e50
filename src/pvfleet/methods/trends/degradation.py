"""The joint fit's rates beside the year-on-year ones, and what it means if they differ."""

from dataclasses import asdict, replace

import polars as pl

from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.rate import Rate, too_short
from pvfleet.methods.trends.year_on_year import year_on_year
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.trends import DEGRADATION, INVERTER_DEGRADATION

_FAR_FROM_INVERTERS_PCT_PER_YEAR = 0.7
"""The headline rate gets a note if it differs by more than this many %/year from the median inverter's year-on-year
rate."""


def _yearly(days: pl.DataFrame, basis: Basis) -> Rate:
    return Rate(days["plain"].count(), reason=reason) if (reason := too_short(basis)) else year_on_year(days)


def _columns(rate: Rate) -> dict[str, object]:
    return {name: value for name, value in asdict(rate).items() if name in DEGRADATION.columns}


def degradation(joint: Rate, daily: pl.DataFrame, inverters: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    """The table `degradation`: the joint fit's rate, which is the headline, and the year-on-year rate, in %/year.

    `daily` is `daily_yield`, and `inverters` is `inverter_degradation`. Notes say where the rates disagree.
    """
    joint, yearly = reconciled(joint, _yearly(daily, basis))
    median = inverters.select(pl.median("year_on_year_pct_per_year")).item()
    if (
        None not in (median, joint.rate_pct_per_year)
        and abs(joint.rate_pct_per_year - median) > _FAR_FROM_INVERTERS_PCT_PER_YEAR
    ):
        joint = _noted(
            joint,
            f"The median inverter has {median:.2f} %/year, year on year. That keeps its soiling, steps and faults, and "
            "the sensors' errors. The headline is without them, and weighs the inverters by their size.",
        )
    rows = [
        {"method": method, "headline": rate is joint, "irradiance_source": basis.irradiance_source, **_columns(rate)}
        for method, rate in (("joint_fit", joint), ("year_on_year", yearly))
    ]
    return frame(DEGRADATION, rows)


def with_widened_intervals(inverters: pl.DataFrame, joint: Rate, whole: pl.DataFrame) -> pl.DataFrame:
    """`inverter_degradation`, with the joint fit's intervals widened as far as `reconciled` widened the headline's.

    `joint` is the plant's rate before that, and `whole` is the table `degradation`.
    """
    low, high = whole.filter("headline").select("low95", "high95").row(0)
    if joint.low95 is None or joint.high95 is None:
        return inverters
    is_fitted = pl.col("method").eq_missing("joint_fit")
    return inverters.with_columns(
        pl.col("low95") + is_fitted * (low - joint.low95), pl.col("high95") + is_fitted * (high - joint.high95)
    )


def reconciled(joint: Rate, yearly: Rate) -> tuple[Rate, Rate]:
    """The joint fit's rate and the year-on-year rate, each with a note if their 95 % intervals do not overlap.

    Year on year keeps steps, soiling, faults and sensors' errors. If the intervals still lie apart when those are
    allowed for, the joint fit's is widened to cover both.
    """
    if joint.low95 is None or joint.high95 is None or yearly.low95 is None or yearly.high95 is None:
        return joint, yearly
    explained = joint.explained_pct_per_year or 0
    if yearly.low95 <= joint.high95 and joint.low95 <= yearly.high95:
        return joint, yearly
    note = (
        f"The joint fit ({joint.rate_pct_per_year:.2f} %/year) and year on year ({yearly.rate_pct_per_year:.2f}) "
        "disagree beyond their intervals."
    )
    if yearly.low95 - max(explained, 0) <= joint.high95 and joint.low95 <= yearly.high95 - min(explained, 0):
        note += " That is explained by the steps, soiling, faults and sensors' errors that year on year keeps."
    else:
        note += " Nothing that was found explains that, so the headline's interval covers both."
        joint = replace(joint, low95=min(joint.low95, yearly.low95), high95=max(joint.high95, yearly.high95))
    return _noted(joint, note), _noted(yearly, note)


def _noted(rate: Rate, note: str) -> Rate:
    return replace(rate, note=f"{rate.note or ''} {note}".strip())


def inverter_degradation(fitted: pl.DataFrame, inverter_days: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    """The table `inverter_degradation`: each inverter's rate in %/year, beside its year-on-year rate.

    `fitted` is the joint fit's `inverter_rates`, and `inverter_days` is `inverter_yield`. An inverter without a rate
    from the joint fit takes its year-on-year rate.
    """
    joint, rows = {row["inverter"]: row for row in fitted.to_dicts()}, []
    for (name,), days in inverter_days.partition_by("inverter", as_dict=True).items():
        yearly = _yearly(days, basis)
        rate = joint.get(name) or {key: value for key, value in _columns(yearly).items() if key != "note"}
        method = "joint_fit" if name in joint else None if yearly.reason else "year_on_year"
        rows.append(rate | {"inverter": name, "method": method, "year_on_year_pct_per_year": yearly.rate_pct_per_year})
    return frame(INVERTER_DEGRADATION, rows)
