"""Each day in a few numbers, which the checks across sensors go by."""

import polars as pl

from pvfleet.methods.thermal import COLDEST, DEFAULT_GAMMA_PCT_PER_C, module_temperature, temperature_factor
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

_MIN_IRRADIANCE_W_M2 = 200
"""A day's top yield, and the meter's ratio to the inverters, come from records above this irradiance, in W/m²."""
_TOP_QUANTILE = 0.8
"""A day's top yield is this quantile of its records' yields."""


def daily_summary(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """A row for each `day`, from quarter-hour records.

    - `ghi` and `poa_beside_ghi`: irradiation in kWh/m², over the records that have both.
    - `energy` in kWh, and `nominal`, the irradiation in kWh/m² corrected for temperature, while the plant produces.
    - `top_yield`: the power in kW that the day's better records would give at 1000 W/m² and 25 °C.
    - `meter_share`: the median of the plant's power over the inverters' sum.
    - `coldest`: the lowest temperature in °C, of the air or else of the modules.
    """
    hours, poa, power = pl.col("seconds") / HOUR, pl.col("poa"), pl.col("power")
    temperature = pl.coalesce("t_module", module_temperature(poa, plant.system.thermal), 25)
    suns = poa / 1000 * temperature_factor(temperature, plant.system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C)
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
        top_yield=pl.when(paired & (poa > _MIN_IRRADIANCE_W_M2)).then(power / suns),
        meter_share=pl.when(poa > _MIN_IRRADIANCE_W_M2, inverters > 0).then(power / inverters),
    )
    sums = pl.col("ghi", "poa_beside_ghi", "energy", "nominal").sum()
    return (
        terms.group_by("day")
        .agg(sums, pl.col("top_yield").quantile(_TOP_QUANTILE), pl.median("meter_share"), coldest=COLDEST)
        .sort("day")
    )
