"""Whether an inverter in the field gives up power as it gets hot."""

import numpy as np
import polars as pl

from pvfleet.methods.inverters.logs import Reduction

_MIN_POWER_SHARE = 0.1
"""The search for derating takes only records with more than this share of the inverter's rated power."""
_MIN_IRRADIANCE_W_M2 = 100
"""The search for derating takes only records above this temperature-corrected irradiance, in W/m²."""
_BASELINE_POWER_SHARES = (0.3, 0.9)
"""An inverter's baseline power per irradiance comes from the cooler half of its records between these shares of its
rating."""
_MIN_BASELINE_RECORDS = 24
"""Derating is not judged with fewer than this many records for the baseline."""
_MIN_AVAILABLE_SHARE = 0.75
"""Derating is looked for where the irradiance allows at least this share of the inverter's rating."""
_MIN_DELIVERED_SHARE = 0.95
"""A record falls short if the inverter delivers less than this share of the power that the irradiance allows."""
_MIN_BIN_RECORDS = 8
"""A bin of temperature counts in the search for derating if it has at least this many records."""
_MIN_SHORT_RECORD_SHARE = 0.5
"""A bin of temperature counts as derated if at least this share of its records fall short."""
_MIN_DERATED_RECORDS = 16
"""Derating needs at least this many records that fall short above the hottest bin that is not derated."""
_MIN_DERATED_DEGREES = 3
"""Derating needs records that fall short at this many different temperatures or more, in whole °C."""
_MIN_SLOPE_PER_C = 0.005
"""Derating is reported if power falls by at least this share of the rating per °C. A badly modelled module temperature
stays well below it."""
_BIN_C = 2  # the width of a bin of temperature


def _baseline_kw_per_w_m2(rows: pl.DataFrame, rating_kw: float) -> float | None:
    """The median power per irradiance while the inverter is cool and below its rating. None if records are too few."""
    low, high = _BASELINE_POWER_SHARES
    unconstrained = rows.filter(pl.col("ac").is_between(low * rating_kw, high * rating_kw))
    cool = unconstrained.filter(pl.col("temperature") <= pl.col("temperature").median())
    if cool.height < _MIN_BASELINE_RECORDS:
        return None
    return float(cool.select((pl.col("ac") / pl.col("corrected_poa")).median()).item())


def derating(rows: pl.DataFrame, rating_kw: float) -> Reduction:
    """The `onset` of derating in °C, its `slope` in percent of the rating per °C, and the `energy_lost` in kWh.

    Takes `ac` in kW, `temperature`, `hours`, and `corrected_poa`, which is irradiance corrected for module temperature.

    The available power is the baseline times the irradiance, up to the rating. Records at high available power are put
    into bins of temperature. A line of power against temperature is fitted to those that fall short above the hottest
    bin that is not derated. The onset is where that line meets the rating. The loss is the available energy above the
    line. Without derating, the onset is None and its note says why.
    """
    result = Reduction()
    rows = rows.drop_nulls(["ac", "temperature", "corrected_poa"]).filter(
        pl.col("ac") > _MIN_POWER_SHARE * rating_kw, pl.col("corrected_poa") > _MIN_IRRADIANCE_W_M2
    )
    if (baseline := _baseline_kw_per_w_m2(rows, rating_kw)) is None:
        result.report("onset", None, "°C", note="It needs more records with irradiance and a temperature.")
        return result
    rows = rows.with_columns(available=pl.min_horizontal(baseline * pl.col("corrected_poa"), rating_kw))
    rows = rows.filter(pl.col("available") >= _MIN_AVAILABLE_SHARE * rating_kw).with_columns(
        short=pl.col("ac") < _MIN_DELIVERED_SHARE * pl.col("available"), bin=(pl.col("temperature") / _BIN_C).floor()
    )
    bins = rows.group_by("bin").agg(pl.col("short").mean(), pl.len())
    bins = bins.filter(pl.col("len") >= _MIN_BIN_RECORDS).sort("bin")
    healthy_bins = bins.filter(pl.col("short") < _MIN_SHORT_RECORD_SHARE)["bin"]
    derated = rows.filter("short", pl.col("bin") > healthy_bins[-1]) if len(healthy_bins) else rows.clear()
    # Medians by degree keep curtailment and trips out of the line.
    by_degree = (
        derated.group_by(pl.col("temperature").round().alias("degree"))
        .agg(pl.col("temperature", "ac").median(), pl.len())
        .sort("degree")
    )
    if derated.height >= _MIN_DERATED_RECORDS and by_degree.height >= _MIN_DERATED_DEGREES:
        slope, intercept = np.polyfit(
            by_degree["temperature"], by_degree["ac"] / rating_kw, 1, w=by_degree["len"].sqrt()
        )
        if slope <= -_MIN_SLOPE_PER_C:
            onset = (1 - intercept) / slope
            derated_kw = rating_kw * (intercept + slope * pl.col("temperature"))
            lost_kwh = (pl.col("available") - derated_kw).clip(0) * pl.col("hours")
            result.report("onset", onset, "°C")
            result.report("slope", 100 * slope, "%/°C")
            result.report(
                "energy_lost", rows.filter(pl.col("temperature") > onset).select(lost_kwh.sum()).item(), "kWh"
            )
            return result
    if len(healthy_bins) and healthy_bins[-1] == bins["bin"][-1]:
        note = f"None up to {(bins['bin'][-1] + 1) * _BIN_C:g} °C."
    else:
        note = "The records at high power are too few or too mixed to tell."
    result.report("onset", None, "°C", note=note)
    return result
