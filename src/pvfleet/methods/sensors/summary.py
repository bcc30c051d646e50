"""Each day in a few numbers, which the checks across sensors go by."""

import polars as pl

from pvfleet.methods.thermal import COLDEST, USUAL_GAMMA_PCT, module_temperature, temperature_factor
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant


def daily_summary(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Irradiation is in kWh/m², and `nominal` is that corrected for temperature. A yield is in kW for 1000 W/m²."""
    hours, poa, power = pl.col("seconds") / HOUR, pl.col("poa"), pl.col("power")
    temperature = pl.coalesce("t_module", module_temperature(poa, plant.system.thermal), 25)
    suns = poa / 1000 * temperature_factor(temperature, plant.system.gamma_pct_per_c or USUAL_GAMMA_PCT)
    both, paired = poa.is_not_null() & pl.col("ghi").is_not_null(), poa.is_not_null() & (power > 0)
    inverters = pl.sum_horizontal(pl.lit(0.0), pl.selectors.starts_with("inverter_power:"))
    terms = intervals.select(
        "day",
        "t_ambient",
        "t_module",
        ghi=pl.when(both).then(pl.col("ghi").clip(0) * hours / 1000),
        poa_beside_ghi=pl.when(both).then(poa.clip(0) * hours / 1000),
        energy=pl.when(paired).then(power * hours),
        nominal=pl.when(paired).then(suns.clip(0) * hours),
        top_yield=pl.when(paired & (poa > 200)).then(power / suns),
        meter_share=pl.when(poa > 200, inverters > 0).then(power / inverters),
    )
    sums = pl.col("ghi", "poa_beside_ghi", "energy", "nominal").sum()
    return (
        terms.group_by("day")
        .agg(sums, pl.col("top_yield").quantile(0.8), pl.median("meter_share"), coldest=COLDEST)
        .sort("day")
    )
