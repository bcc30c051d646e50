"""What each quarter hour adds to the numerator and the denominator of a guaranteed figure."""

import polars as pl

from pvfleet.methods.events import rating_of_the_day
from pvfleet.methods.thermal import STC_TEMPERATURE, SUNNY_W_M2, module_temperature, temperature_factor
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.guarantees import AMOUNTS, BY_TIME, Guarantee
from pvfleet.schemas.plant import Plant

IRRADIATION, ENERGY = pl.col("pr_irradiation_kwh_m2"), pl.col("pr_energy_kwh")
# The columns of `operating` that guarantees read.
OPERATING_COLUMNS = (
    *("time", "seconds", "day", "poa", "poa_rear", "t_ambient", "t_module", "wind", "paired_seconds"),
    *("pr_energy_kwh", "pr_irradiation_kwh_m2", "expected_kw", "healthy_kw", "down_share", "excused_share"),
    *("inferred_share", "snowed_share", "dropped_share"),
)


def weighted_records(
    records: pl.DataFrame, guarantee: Guarantee, plant: Plant, reference_c: float | None
) -> pl.DataFrame:
    """The records of `operating` that the guarantee counts, each with its `hours` and its `weight`.

    `hours` is the time above the irradiance threshold. `weight` is the record's part of the figure's denominator:

    - for availability by time, those hours
    - for availability by energy and for the indices, the expected energy in kWh
    - for a PR, the irradiation times the DC rating in kWh, times the factor for rear irradiance or temperature
    - for energy and yield, the irradiation in kWh/m², which gives an event's share of the period

    It is null where an input is missing. `reference_c` is the reference temperature of `pr_annual_eq`. See
    `performance.ratio.figures` for the equations.
    """
    metric, min_irradiance, system, poa = guarantee.metric, guarantee.min_irradiance, plant.system, pl.col("poa")
    hours = pl.when(poa > (min_irradiance or SUNNY_W_M2)).then(pl.col("paired_seconds") / HOUR).otherwise(0)
    nameplate_kwh = IRRADIATION * rating_of_the_day(plant, "dc_kw")
    is_modelled = guarantee.module_temperature == "modelled"
    t_module = module_temperature(poa, system.thermal) if is_modelled else pl.col("t_module")

    def corrected_to(temperature_c: float | None) -> pl.Expr:
        if system.gamma_pct_per_c is None or temperature_c is None:
            return pl.lit(None, pl.Float64)
        return nameplate_kwh * temperature_factor(t_module, system.gamma_pct_per_c, temperature_c)

    weights = {
        **dict.fromkeys(BY_TIME, hours),
        **dict.fromkeys(AMOUNTS, IRRADIATION),
        "pr": nameplate_kwh,
        "pr_bifacial": nameplate_kwh * (1 + system.rear_factor * pl.col("poa_rear") / poa.clip(1)),
        "pr_stc": corrected_to(STC_TEMPERATURE),
        "pr_annual_eq": corrected_to(reference_c),
    }
    # Irradiation over irradiance is the hours that the record counts for.
    expected_kwh = pl.col("expected_kw") * IRRADIATION / (poa / 1000).clip(1e-9)
    rows = records.filter(poa > min_irradiance) if min_irradiance and metric not in AMOUNTS else records
    return rows.with_columns(hours=hours, weight=weights.get(metric, expected_kwh))
