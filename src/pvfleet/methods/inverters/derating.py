"""Whether an inverter in the field gives up power as it gets hot."""

import numpy as np
import polars as pl

from pvfleet.methods.inverters.logs import Reduction

_BIN_C, _LEAST_RECORDS = 2, 8
_SHORT = 0.95  # of the power that the irradiance allows
_LEAST_SLOPE = 0.005  # of the rating per °C; a badly modelled module temperature stays well below it


def derating(rows: pl.DataFrame, rating_kw: float) -> Reduction:
    """`rows` has `ac`, `temperature`, `hours`, and `corrected_poa`: irradiance corrected for module temperature."""
    result = Reduction()
    rows = rows.drop_nulls(["ac", "temperature", "corrected_poa"]).filter(
        pl.col("ac") > 0.1 * rating_kw, pl.col("corrected_poa") > 100
    )
    free = rows.filter(pl.col("ac").is_between(0.3 * rating_kw, 0.9 * rating_kw))
    free = free.filter(pl.col("temperature") <= pl.col("temperature").median())
    if free.height < 3 * _LEAST_RECORDS:
        result.report("onset", None, "°C", note="It needs more records with irradiance and a temperature.")
        return result
    per_irradiance = free.select((pl.col("ac") / pl.col("corrected_poa")).median()).item()
    rows = rows.with_columns(allowed=pl.min_horizontal(per_irradiance * pl.col("corrected_poa"), rating_kw))
    rows = rows.filter(pl.col("allowed") >= 0.75 * rating_kw).with_columns(
        short=pl.col("ac") < _SHORT * pl.col("allowed"), bin=(pl.col("temperature") / _BIN_C).floor()
    )
    bins = (
        rows.group_by("bin").agg(pl.col("short").mean(), pl.len()).filter(pl.col("len") >= _LEAST_RECORDS).sort("bin")
    )
    sound = bins.filter(pl.col("short") < 0.5)["bin"]
    hot = rows.filter("short", pl.col("bin") > sound[-1]) if len(sound) else rows.clear()
    # Medians by degree keep curtailment and trips out of the line.
    line = (
        hot.group_by(pl.col("temperature").round().alias("degree"))
        .agg(pl.col("temperature", "ac").median(), pl.len())
        .sort("degree")
    )
    if hot.height >= 2 * _LEAST_RECORDS and line.height >= 3:
        slope, level = np.polyfit(line["temperature"], line["ac"] / rating_kw, 1, w=line["len"].sqrt())
        if slope <= -_LEAST_SLOPE:
            onset = (1 - level) / slope
            lost = rows.filter(pl.col("temperature") > onset).select(
                (
                    (pl.col("allowed") - rating_kw * (level + slope * pl.col("temperature"))).clip(0) * pl.col("hours")
                ).sum()
            )
            result.report("onset", onset, "°C")
            result.report("slope", 100 * slope, "%/°C")
            result.report("energy_lost", lost.item(), "kWh")
            return result
    reach = (
        f"None up to {(bins['bin'][-1] + 1) * _BIN_C:g} °C." if len(sound) and sound[-1] == bins["bin"][-1] else None
    )
    result.report("onset", None, "°C", note=reach or "The records at high power are too few or too mixed to tell.")
    return result
