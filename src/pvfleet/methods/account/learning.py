"""What is learned from a year of data: the healthy model, and each day's evidence against it."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.account.limits import limits
from pvfleet.methods.account.stops import STANDSTILL, Stops, beside, plant_standstill
from pvfleet.methods.account.stow import missed_light
from pvfleet.methods.account.weak_inverters import against_peers, peer_days
from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.events import from_day_on
from pvfleet.methods.healthy.peers import AT_CLIPPING_SHARE, Expectation
from pvfleet.methods.healthy.plant import EVEN_LOSS_SHARE, HealthyPlant, healthy_plant, model_without_shape
from pvfleet.methods.quality.flat_lining import clipping_signs
from pvfleet.methods.thermal import STC_IRRADIANCE, SUNNY_W_M2
from pvfleet.methods.trends import sizes
from pvfleet.methods.years import Tables
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.tables.equipment import DAY_PARTS

_MAX_DOWN_SHARE = 0.5
"""A record counts towards the healthy model only while less than this share of the plant is down. Otherwise the rest
says little of the plant."""
_PEAK_AT_CLIPPING_SHARE = 0.995
"""A record stays out of the healthy model if its peak power reaches this share of the clipping limit."""
_LOW_SUN_SHARE = 0.6
"""A standstill can be regular shade only while the clear sky gives less than this share of its highest irradiance of
that day."""
_MAX_SEASONAL_DAYS = 180
"""A weak period of at most this many days can be left out of the inverter's shape. A longer one goes to the level, and
does not bend the shape."""
_SHORT_YEAR_DAYS = 300
"""In a year of data with fewer than this many days, an even loss is left out of an inverter's shape in winter too."""
_MIN_SNOW_IRRADIANCE_W_M2 = SUNNY_W_M2 / 2
"""Only records above this many W/m² are evidence of snow."""
_MIN_SNOW_IRRADIATION_WH_M2 = 100.0
"""A day is searched for snow only if its records of evidence have more than this many Wh/m²."""
_MAX_SNOW_SHADE_SHARE = 0.3
"""A record shows snow at dawn, or a partial cover, only if regular shade takes less than this share of its power."""
_DAWN_HOURS = 2.0
"""The yield at dawn, which shows snow, is that of this many first hours of sunshine."""
_PARTLY_COVERED_SHARES = (0.03, 0.8)
"""A record may be partly covered by snow if its yield is between these shares of that of the plant's good days."""
_COVERED_SHARE = 0.1
"""A record may be wholly covered by snow if its yield is under this share of that of the plant's good days."""


def learn_year(year: Daylight, size_days: Sequence[date], best_yield: float) -> Tables:
    """One year's healthy model and daily evidence, as these tables.

    - `healthy`: each record's `shape`, `scatter` and `shade`, and `missed` from `missed_light`.
    - `nodes`: the shape as a table.
    - `days`: the plant's daily evidence.
    - `surfaces`, `peers` and `no_peers`: the inverters' coefficients, their `peer_days`, and their weak days.
    - `signs`: the signs of clipping for each size of the plant. `size_days` are the first days of those sizes.

    A yield is power over the nominal power of the part of the plant that runs. `best_yield` is that of the plant's good
    days, which shows a standstill in any year. The model is fitted without the records at a limit, at or beside a stop
    of the plant, or with irradiance from a stand-in.
    """
    rows, sky, power, nominal_kw = year.rows, year.sky, year["power"], year["unit_kw"]
    is_ordered = year.mask("is_ordered")
    coefficients = year.peers.fit(
        sky, ~is_ordered & ~year.is_declared_down, (year.brief.inverters > 0) | year.says("derating")
    )
    stops = year.stops(expected := year.expectation(coefficients))
    down = (year.weights * stops.off).sum(axis=0).clip(0, 1)
    is_idle = plant_standstill(rows, year.peers, best_yield * nominal_kw, np.ones(rows.height), year.step_kw)
    is_interrupted = is_idle | beside(is_idle, sky) | (year.brief.plant > 0)

    flat = rows.select("day", "power", plateau_kw="flat_kw", down_share=pl.Series(down, dtype=pl.Float64))
    parts = sizes.split(flat, size_days)
    signs = pl.concat(clipping_signs(part).with_columns(size=pl.lit(size, pl.Int32)) for size, part in parts.items())
    ceilings = list(zip(size_days, sizes.clipping_limits(signs, size_days, year.plant), strict=True))
    ceiling_kw = rows.with_columns(kw=from_day_on(ceilings))["kw"].to_numpy() * (1 - down)
    clips = (power >= AT_CLIPPING_SHARE * ceiling_kw) | (year["power_peak"] >= _PEAK_AT_CLIPPING_SHARE * ceiling_kw)
    is_capped = clips | is_ordered | year.all_derate
    yields = np.where(
        ~is_interrupted & (down < _MAX_DOWN_SHARE) & (nominal_kw > 0), power / (nominal_kw * (1 - down)), np.nan
    )
    yields[(year.is_declared_down & (down == 0)) | ~rows["stand_in"].is_null().to_numpy() | (yields < 0)] = np.nan

    def unconstrained_by(model: HealthyPlant) -> tuple[Mask, Mask]:
        """The records that no limit holds down, going by this model, and those that are near one."""
        model_kw = nominal_kw * model.shape * model.level * (1 - down)
        limited = limits(year.with_model(model_kw, ceiling_kw, model.scatter), year.can_wander)
        return ~is_capped & ~limited["is_at_limit"].to_numpy(), limited["is_near_limit"].to_numpy()

    # The fit would take a limit that comes every day for the plant's shape, so limits are sought before it too.
    model = model_without_shape(np.where(is_capped | (yields <= 0), np.nan, yields), sky)
    if not year.is_coarse:
        is_unconstrained, _ = unconstrained_by(model)
        is_unconstrained &= np.isnan(year["flat_kw"]) & ~year.mask("is_unreliable") & (yields > 0)
        sleeps = (power <= STANDSTILL * best_yield * nominal_kw) & (sky.height < _LOW_SUN_SHARE) & ~is_ordered
        model = healthy_plant(rows, np.where(is_unconstrained, yields, np.nan), sleeps, sky)
    is_unconstrained, is_near_limit = unconstrained_by(model)
    is_unconstrained &= np.isnan(year["flat_kw"]) | year.is_coarse

    is_undisturbed = ~is_interrupted & ~is_ordered & ~(power >= AT_CLIPPING_SHARE * ceiling_kw / (1 - down))
    shapes = {
        "shape": model.shape,
        "scatter": model.scatter,
        "shade": model.shade,
        "missed": missed_light(rows, year.plant),
    }
    clean_yields = np.where(is_unconstrained & ~is_near_limit, yields / model.shape, np.nan)
    return {
        "healthy": pl.DataFrame(shapes).select(pl.all().round(4)),
        "days": _daily_evidence(year, model, clean_yields, is_unconstrained | is_idle, best_yield),
        **_peer_tables(year, coefficients, expected, stops, is_undisturbed),
        "nodes": model.nodes,
        "signs": signs,
    }


def _peer_tables(
    year: Daylight, coefficients: Floats, expected: Expectation, stops: Stops, is_undisturbed: Mask
) -> Tables:
    """The tables `surfaces`, `no_peers` and `peers`, made again if an inverter turns out to be weak.

    An inverter is no peer on its weak days. Derating in summer would pass for shade, so weak days in summer are left
    out of its shape too. In winter that would lose true shade, so they stay in, unless the loss is the same in all
    hours and the year is short. A short history sees each of the sun's places only once.
    """
    peers, sky, is_down = year.peers, year.sky, stops.off > 0
    runs = ~is_down & ~beside(is_down, sky) & ~stops.silent & is_undisturbed
    days = peer_days(year.rows, peers, expected, runs, year.is_sunny, sky, year.says("derating"))
    judged = against_peers(days, {}).drop_nulls("weak_since")
    weak = judged.select("inverter", "day", "weak_since")
    if weak.height:
        daylight_seconds = np.bincount(sky.day, year["seconds"])[sky.day]
        is_summer = sky.season * np.cov(sky.season, daylight_seconds)[0, 1] >= 0
        period, parts = ("inverter", "weak_since"), [pl.col(part) / pl.col("sound") for part in DAY_PARTS]
        unevenness = (pl.max_horizontal(parts) - pl.min_horizontal(parts)) / (1 - pl.col("relative_running")).abs()
        brief = judged.filter(pl.len().over(period) <= _MAX_SEASONAL_DAYS)
        is_short = year.rows["day"].n_unique() < _SHORT_YEAR_DAYS
        even = brief.filter((unevenness.median().over(period) < EVEN_LOSS_SHARE) & is_short)
        seasonal = (year.on_days(brief) & is_summer) | year.on_days(even)
        if seasonal.any():
            is_unconstrained = ~year.mask("is_ordered") & ~year.is_declared_down
            coefficients = peers.fit(
                sky, is_unconstrained, seasonal | (year.brief.inverters > 0) | year.says("derating")
            )
        days = peer_days(
            year.rows, peers, year.expectation(coefficients, weak), runs, year.is_sunny, sky, year.says("derating")
        )
    surfaces = pl.DataFrame({"coefficients": coefficients.tolist()}, {"coefficients": pl.List(pl.Float64)})
    return {"surfaces": surfaces, "no_peers": weak, "peers": days}


def _daily_evidence(
    year: Daylight, model: HealthyPlant, yields: Floats, is_unconstrained: Mask, best_yield: float
) -> pl.DataFrame:
    """A row for each day, from which drops, snow and the healthy level are judged.

    A yield here is power / (nominal power × shape). `yields` has the clean records: those far from a limit, and
    corrected for inverters that are down. These columns rest on the clean records in sunshine:

    - `yield`: their weighted mean, and `spread`: its range between the quartiles, over the median.
    - `weight`: their irradiation in kWh/m².
    - `unwatched`: no inverter reports in most of them.

    The columns for snow are corrected for nothing, since snow takes inverters down too:

    - `reached`: the day's yield, and `irradiation`: the kWh/m² behind it.
    - `at_dawn`: the yield in the first hours of sunshine.
    - `partly_hours`: the time under a partial cover. `low_yield` and `high_yield` are its outer deciles.
    - `t_covered` and `t_warmest`: the highest module temperature in °C while covered, and in the whole day.
    """
    reference_kw, hours, poa = pl.col("reference_kw"), pl.col("seconds") / HOUR, pl.col("poa")
    raw_yield = pl.col("power") / reference_kw
    reports = np.asarray((year.peers.readings > 0).any(axis=0))
    rows = year.rows.select("day", "seconds", "power", "poa", "t_ambient", "t_module", "is_unreliable").with_columns(
        clean_yield=pl.Series(yields, nan_to_null=True),
        reference_kw=pl.Series(year["unit_kw"] * model.shape, nan_to_null=True),
        is_unconstrained=is_unconstrained & ~year.mask("is_ordered"),
        is_unshaded=model.shade < _MAX_SNOW_SHADE_SHARE,
        reports=reports,
        light=year.light,
    )
    is_clean = (poa > SUNNY_W_M2) & pl.col("clean_yield").is_not_null()
    clean_yields = pl.col("clean_yield").filter(is_clean)
    mean_yield = (pl.col("clean_yield") * reference_kw).filter(is_clean).sum() / reference_kw.filter(is_clean).sum()

    shows_snow = (poa > _MIN_SNOW_IRRADIANCE_W_M2) & pl.col("is_unconstrained") & raw_yield.is_finite()
    is_in_sun = shows_snow & pl.col("is_unshaded") & (poa > SUNNY_W_M2)
    at_dawn = is_in_sun & ((hours * is_in_sun).cum_sum() <= _DAWN_HOURS)
    is_partly_covered = (
        shows_snow & pl.col("is_unshaded") & (raw_yield / best_yield).is_between(*_PARTLY_COVERED_SHARES)
    )
    irradiation_wh_m2 = (poa * hours).filter(shows_snow).sum()

    days = rows.group_by("day", maintain_order=True).agg(
        pl.first("is_unreliable"),
        mean_yield.alias("yield"),
        weight=(poa * hours).filter(is_clean).sum() / STC_IRRADIANCE,
        spread=(clean_yields.quantile(0.75) - clean_yields.quantile(0.25)) / clean_yields.median(),
        unwatched=pl.col("reports").filter(is_clean).mean() < 0.5,
        reached=pl.when(irradiation_wh_m2 > _MIN_SNOW_IRRADIATION_WH_M2).then(
            pl.col("power").filter(shows_snow).sum() / reference_kw.filter(shows_snow).sum()
        ),
        at_dawn=(pl.col("power").filter(at_dawn).sum() / reference_kw.filter(at_dawn).sum()).fill_nan(np.inf),
        partly_hours=hours.filter(is_partly_covered).sum(),
        low_yield=raw_yield.filter(is_partly_covered).quantile(0.1),
        high_yield=raw_yield.filter(is_partly_covered).quantile(0.9),
        t_covered=pl.col("t_module").filter(shows_snow & (raw_yield < _COVERED_SHARE * best_yield)).max(),
        t_warmest=pl.col("t_module").filter(shows_snow).max(),
        irradiation=irradiation_wh_m2 / STC_IRRADIANCE,
    )
    return days.fill_nan(None)
