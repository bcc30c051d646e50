"""Quarter-hour records made ready for the long-term analyses."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from pvfleet.methods.performance.expected import expected_power, nameplate_power, reference_temperature
from pvfleet.methods.performance.irradiance import irradiance_source, with_estimated_poa
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.quality.inverters import inverter_states
from pvfleet.methods.quality.plateaus import held_down
from pvfleet.methods.thermal import module_temperature
from pvfleet.methods.tracking.daily import daily_yield, inverter_yield
from pvfleet.methods.tracking.reference import steady_irradiance
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import INTERVALS
from pvfleet.schemas.tables.tracking import BASIS, OPERATING

GOOD_LIGHT = (200.0, 1200.0)  # W/m²
_MOSTLY = 0.8
_LARGEST_CORRECTED_OUTAGE = 0.08  # a plant of many inverters nearly always has one down
_KEPT = [name for name in INTERVALS.columns if name not in ("power_dc", "inverter_power", "ghi")]


@dataclass(frozen=True)
class Operation:
    records: pl.DataFrame
    basis: pl.DataFrame
    days: pl.DataFrame
    inverter_days: pl.DataFrame


def operation(intervals: pl.DataFrame, model: pl.DataFrame, plant: Plant) -> Operation:
    model = model.filter(pl.col("section").is_null())
    rows, orientation = with_estimated_poa(intervals, plant)
    reference = steady_irradiance(rows, plant)
    lit = rows.select("poa_rear", "t_module", "t_ambient").filter(rows["poa"] >= GOOD_LIGHT[0])
    rear_weight = plant.system.rear_factor if lit["poa_rear"].count() > _MOSTLY * lit.height else 0
    temperature = _temperature_source(lit, plant)
    expected, expected_from = expected_power(model, plant, rear_weight)
    held, ceiling = held_down(rows, plant.system, inverter_states(rows, plant.system.rating_kw).down_share)
    inputs = [sensor for channel in ("power", "poa") for sensor in sensors_behind(rows.columns, channel)]
    modelled = module_temperature(pl.col("poa"), plant.system.thermal)
    rows = rows.with_columns(
        irradiance=reference.poa + rear_weight * pl.col("poa_rear") if rear_weight else reference.poa,
        t_module=modelled if temperature == "modelled" else pl.col("t_module"),
        down_share=1 - held["running"],
        limit=held["limit"],
        impossible=(pl.col("paired_seconds") == 0)
        & pl.any_horizontal(False, *(flagged(s, Flag.RANGE) for s in inputs)),
    )
    rows = rows.with_columns(
        expected_kw=expected, nominal_kw=nameplate_power(plant, pl.col("t_module") if temperature else pl.lit(25.0))
    )
    rows = rows.with_columns(usable=_usable(ceiling))
    days = daily_yield(rows)
    if "inverter_power" not in plant.channels:
        rows = _with_inferred_outages(rows, days)
    basis = {
        "irradiance_source": irradiance_source(plant),
        "irradiance_note": orientation or reference.left_out,
        "sensor_doubt_pct_per_year": reference.doubt_pct_per_year,
        "rear_weight": rear_weight,
        "module_temperature": temperature,
        "reference_temperature_c": reference_temperature(model, plant, temperature == "measured"),
        "expected_from": expected_from,
        "ceiling_kw": ceiling,
        **_span(rows),
        "reason": _reason(plant),
    }
    columns = dict.fromkeys([*OPERATING.columns, *_KEPT, "nominal_kw", "impossible"])
    return Operation(rows.select(list(columns)), frame(BASIS, [basis]), days, inverter_yield(rows))


def _temperature_source(lit: pl.DataFrame, plant: Plant) -> str | None:
    """One source throughout, since a change from one to the other would look like a change in the plant."""
    measured, air, wanted = lit["t_module"].count(), lit["t_ambient"].count(), plant.tracking.module_temperature
    if wanted != "auto":
        return wanted
    return "measured" if measured and measured >= _MOSTLY * air else "modelled" if air else None


def _usable(ceiling: float | None) -> pl.Expr:
    power, nominal = pl.col("power"), pl.col("nominal_kw")
    free = (
        pl.col("irradiance").is_between(*GOOD_LIGHT)
        & (power > 0)
        & (nominal > 0)
        & pl.col("limit").is_null()
        & (pl.col("down_share") <= _LARGEST_CORRECTED_OUTAGE)
        & (pl.col("paired_seconds") >= _MOSTLY * pl.col("seconds"))
        & (pl.col("filled_seconds") == 0)
    )
    if ceiling:
        # Judged by the light and not by power, which would let in brighter records as the plant ages or soils.
        best = (power / nominal).filter(free).quantile(0.9)
        free &= (nominal * best < 0.98 * ceiling) & (pl.col("power_peak") < 0.995 * ceiling)
    return free.fill_null(False)


def _with_inferred_outages(rows: pl.DataFrame, days: pl.DataFrame) -> pl.DataFrame:
    """Without inverter data, a sudden drop that later ends is the only sign that a part of the plant was off."""
    joined = rows.join(days.select("day", "dropped"), on="day", how="left", maintain_order="left")
    dropped = pl.when(pl.col("limit").is_null()).then("dropped")
    return joined.with_columns(
        down_share=pl.max_horizontal("down_share", dropped), usable=pl.col("usable") & pl.col("dropped").is_null()
    )


def _span(rows: pl.DataFrame) -> dict[str, Any]:
    days = rows["day"].filter(rows["power"].is_not_null() | rows["poa"].is_not_null())
    return {"first_day": days.min(), "last_day": days.max()}


def _reason(plant: Plant) -> str | None:
    if "power" not in plant.channels:
        return "The plant has no power channel."
    if irradiance_source(plant) is None:
        return "The plant has no poa channel. With site.latitude and site.longitude, irradiance would be estimated."
    return None
