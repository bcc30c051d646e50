"""Each month's energy from nameplate to meter, in steps that add up."""

from functools import reduce
from itertools import accumulate
from operator import mul

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.events import rating_of_the_day
from pvfleet.methods.thermal import STC_IRRADIANCE
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.methods.years import Years
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.trends import ENERGY_LOSSES, LOSS_RECORDS, OF_WEAK_DEVICES

_BIN_W_M2 = 50
"""For `conversion_kwh`, the new and clean plant's efficiency is found in bins of irradiance this many W/m² wide."""
_MIN_BIN_RECORDS = 3
"""For `conversion_kwh`, a bin of irradiance counts if it has at least this many records."""
_LOW_IRRADIANCE_W_M2 = 200
"""For `conversion_kwh`, the efficiency below this many W/m² comes from all producing records without an outage or a
limit. None of them is usable for the trend."""
_MIN_SUNS = 1e-9  # keeps a record without irradiance from dividing by zero
_MIN_UNSHADED_SHARE = 0.01  # the same for a record in full shade


def energy_losses(
    years: Years,
    days: pl.DataFrame,
    fit: pl.DataFrame,
    soiling: pl.DataFrame,
    rate_pct: float | None,
    plant: Plant,
    basis: Basis,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tables `losses`, by month, and `loss_records`, by quarter hour, in kWh.

    Takes the years of operating records, `daily_yield`, `trend_fit`, `soiling` and the headline rate in %/year. Only
    records that count towards PR are used. `_losses_of_year` gives the equation.
    Without a nameplate there are no months. The records' losses rest on the plant's measured output, and need none.
    """
    if basis.first_day is None:
        return frame(ENERGY_LOSSES), frame(LOSS_RECORDS)
    col, soiling = pl.col, _daily_soiling(soiling)
    days = days.select("day", "snow", "dropped").join(soiling, on="day", how="left", maintain_order="left")
    days = days.join_asof(fit.select("day", "steps"), on="day")
    nameplate = rating_of_the_day(plant, "dc_kw").fill_null(1) * col("irradiance") / STC_IRRADIANCE

    def with_factors(operating: pl.DataFrame) -> pl.LazyFrame:
        rows = operating.lazy().drop_nulls("pr_energy_kwh").with_columns(col("irradiance").fill_null(col("poa")))
        return rows.join(days.lazy(), on="day", how="left", maintain_order="left").with_columns(
            # Outside the shade, a single year's shape holds much that the curve of efficiency holds too.
            pl.when(col("shade") > 0).then("shape").otherwise("lasting_shape").fill_null(1),
            nameplate=nameplate,
            thermal_factor=(col("nominal_kw") / nameplate).fill_nan(None).fill_null(1),
            aged=1 + (rate_pct or 0) / 100 * (col("day") - basis.first_day).dt.total_days() / YEAR_DAYS,
            soiling=col("soiling_ratio").fill_null(1).clip(0, 1),
            steps=col("steps").fill_null(1),
            hours=col("pr_irradiation_kwh_m2") / (col("poa") / STC_IRRADIANCE).clip(_MIN_SUNS),
        )

    curve = _efficiency(pl.concat(_shares(with_factors(rows)) for rows in years), 1 - plant.system.losses_pct / 100)
    months, records = zip(*(_losses_of_year(with_factors(rows).collect(), curve) for rows in years), strict=True)
    return pl.concat(months) if plant.system.dc_kw else frame(ENERGY_LOSSES), pl.concat(records)


def with_weak_devices(months: pl.DataFrame, episodes: pl.DataFrame, losses: pl.DataFrame) -> pl.DataFrame:
    """The table `losses`, with the kWh that events of underperformance lost in each month, in all and by cause.

    `losses` here are the daily losses of the `episodes`. A stow or a stall of all trackers together is `stow_kwh` and
    no underperformance, since the pyranometers left the sun too.
    """
    rows = losses.join(episodes.filter(kind="underperformance").select("id", "equipment", "cause"), on="id")
    lost, cause = pl.col("lost_kwh"), pl.col("cause")
    together = (pl.col("equipment").is_null() & cause.is_in(["stow", "tracker_stall"])).fill_null(False)
    parts = rows.group_by(month=pl.col("day").dt.month_start()).agg(
        underperformance_kwh=lost.filter(~together).sum(),
        **{f"{name}_kwh": lost.filter(~together, cause == name).sum() for name in ("dc_fault", "tracker_stall")},
        stow_kwh=lost.filter(together).sum(),
    )
    months = months.drop(*OF_WEAK_DEVICES).join(parts, on="month", how="left", maintain_order="left")
    return months.with_columns(pl.col(*OF_WEAK_DEVICES).fill_null(0))


def _losses_of_year(rows: pl.DataFrame, curve: tuple[Floats, Floats]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One year's losses in kWh, by month and by record.

    possible = min(nameplate · η(G) · shape · temperature factor · ageing · steps · soiling ratio, clipping limit)

    η is the `curve` from `_efficiency`. The factors are put in one at a time, and each loss is the fall that its factor
    causes. Clipping comes before ageing and soiling, so that those two are the energy that could be won back.
    Outages, snow and curtailment are those of the plant's `states`. `unexplained_kwh` closes the sum.
    """
    col = pl.col
    new = col("nameplate") * col("shape") * pl.Series(np.interp(rows["irradiance"].to_numpy(), *curve))
    warm = new * col("thermal_factor")
    factors = accumulate((pl.lit(1.0), col("aged"), col("steps"), col("soiling")), mul)
    capped, aged, stepped, soiled = (pl.min_horizontal(warm * factor, "ceiling_kw") for factor in factors)
    waterfall = {
        "nameplate_kwh": col("nameplate"),
        "conversion_kwh": col("nameplate") - new,
        "temperature_kwh": new - warm,
        "clipping_kwh": warm - capped,
        "degradation_kwh": capped - aged,
        "soiling_kwh": stepped - soiled,
        "outage_kwh": col("down_kw") + col("snow_kw"),
        "curtailment_kwh": col("curtailed_kw"),
    }
    parts = {
        "snow_kwh": col("snow_kw"),
        "step_kwh": aged - stepped,
        "shading_kwh": new * col("shade") / (1 - col("shade")).clip(_MIN_UNSHADED_SHARE),
        "possible_kwh": soiled,
    }
    energies = rows.with_columns(
        **{name: power * col("hours") for name, power in (waterfall | parts).items()}, possible_kw=soiled
    )
    months = energies.group_by(month=col("day").dt.truncate("1mo")).agg(
        pl.sum(*waterfall, *parts), measured_kwh=pl.sum("pr_energy_kwh")
    )
    unexplained = col("nameplate_kwh") - pl.sum_horizontal(*list(waterfall)[1:], "measured_kwh")
    shading = pl.min_horizontal("shading_kwh", col("conversion_kwh").clip(0))
    return (
        conformed(ENERGY_LOSSES, months.with_columns(shading, unexplained_kwh=unexplained).sort("month")),
        conformed(LOSS_RECORDS, energies.with_columns(soiling_ratio="soiling")),
    )


def _daily_soiling(soiling: pl.DataFrame) -> pl.DataFrame:
    """Each day's `soiling_ratio`: a station's by power, or else by current, or else the one from production."""
    rank = pl.col("method").replace_strict({"station_power": 0, "station_current": 1, "production": 2})
    return soiling.drop_nulls("soiling_ratio").sort(rank).unique("day", keep="first").select("day", "soiling_ratio")


def _shares(rows: pl.LazyFrame) -> pl.DataFrame:
    """The efficiency that each unconstrained record shows, as `share`.

    It is the power over the nameplate's, with shape, temperature, ageing, steps, soiling and small outages divided out.
    """
    col = pl.col
    rows = rows.filter(~col("snow").fill_null(False), col("dropped").is_null(), col("limit").is_null())
    is_dim = (col("irradiance") < _LOW_IRRADIANCE_W_M2) & (col("power") > 0)
    unconstrained = rows.filter(col("usable") | ((is_dim | col("is_coarse")) & (col("down_share") == 0)))
    factors = ("nameplate", "shape", "thermal_factor", "aged", "steps", "soiling")
    share = col("power") / reduce(mul, map(col, factors)) / (1 - col("down_share"))
    return unconstrained.select("irradiance", "is_coarse", share=share).collect()


def _efficiency(shares: pl.DataFrame, default: float) -> tuple[Floats, Floats]:
    """The curve η(G): irradiances in W/m², and the median share at each. Without enough records it is `default`."""
    # Most records of a coarse counter are a tick too high or too low, and only their mean is right.
    mean = (pl.col("share") * pl.col("irradiance")).sum() / pl.sum("irradiance")
    share = pl.when(pl.col("is_coarse").any()).then(mean).otherwise(pl.median("share"))
    bins = shares.group_by(level=pl.col("irradiance") // _BIN_W_M2).agg(pl.mean("irradiance"), pl.len(), share=share)
    bins = bins.filter(pl.col("len") >= _MIN_BIN_RECORDS, pl.col("share").is_finite()).sort("level")
    if bins.is_empty():
        return np.zeros(1), np.full(1, default)
    return bins["irradiance"].to_numpy(), bins["share"].to_numpy()
