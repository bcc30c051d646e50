"""Yields, performance ratios, availability and energy indices (IEC 61724-1 and -3; Bahrain guidelines 7.7 and 7.8)."""

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_series
from pvfleet.methods.daylight import DaylightHours, daylight_shares
from pvfleet.methods.events import size_of_the_day
from pvfleet.methods.groups import Groups
from pvfleet.methods.performance.counter_gaps import LONG_STOP
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.sensors.irradiance_bounds import irradiance_bounds
from pvfleet.methods.sensors.meter_check import METER_OVER_INVERTERS
from pvfleet.methods.thermal import STC_TEMPERATURE, SUNNY_W_M2, temperature_factor
from pvfleet.methods.trends.basis import Basis
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.guarantees import OF_DEVICES
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.performance import PERFORMANCE, contractual_availability
from pvfleet.schemas.zones import instants_of

PERIODS = {"day": "1d", "month": "1mo", "year": "1y"}
_STOPPED_POWER_RANGE = (-0.02, 0.001)
"""Where irradiance is missing, the plant stands still if its power is between these shares of its highest. A plant that
stands still may draw power."""
_MAX_PR = 1.35
"""A PR above this is null, with a `reason`. It would take modules at −30 °C without any loss, and a pyranometer that
reads 10 % low."""
_MAX_REAR_SHARE = 0.3
"""For bifacial modules, the limit of PR allows for rear irradiance of up to this share of the front's."""
_MIN_NOTED_PCT = 0.5
"""A period's `note` names a stand-in for a failed sensor, or silent inverters, from this percentage of the
irradiation."""
_TINY = 1e-9  # keeps a divisor above zero
_STAND_INS = {
    "ghi": "{} % of the irradiation is transposed from the horizontal sensor, since the pyranometer failed.",
    "satellite": "{} % of the irradiation comes from a satellite, since the site's sensors failed.",
    "modelled": "Module temperature is modelled for {} % of the irradiation, since its sensors failed.",
    "unreported": "Inverters with {} % of the irradiation were silent, and PR and availability are those of the rest.",
}
_BESIDE_POWER = ("counter_energy_kwh", "partial_energy_kwh")
_ENERGY, _IRRADIATION = pl.col("pr_energy_kwh"), pl.col("pr_irradiation_kwh_m2")


def _total(values: pl.Expr) -> pl.Expr:
    """A sum that is null, not 0, when nothing was measured."""
    return pl.when(values.count() > 0).then(values.sum())


def daily_sums(operating: pl.DataFrame, daylight: DaylightHours, plant: Plant) -> pl.DataFrame:
    """The table `daily_sums`: everything that the ratios need, as sums that add up over any period.

    Takes the operating records. A ratio that needs a further input, such as module temperature, has a separate pair of
    sums of energy and irradiation over the records that have it. Module temperature, and whether the sun shines, go by
    quarter-hour means. The table's schema describes each column.
    """
    operating = operating.with_columns(
        paired_seconds="paired_seconds" if irradiance_source(plant) else "power_seconds",
        poa_seconds=pl.col("seconds") * pl.col("poa").is_not_null(),
    )
    expected = pl.col("expected_kw") * _IRRADIATION / (pl.col("poa") / 1000).clip(_TINY)
    sunny = pl.when(pl.col("poa") > SUNNY_W_M2).then("paired_seconds")
    energies = pl.col("energy_kwh", *_BESIDE_POWER)
    pairs = {
        "temperature": _IRRADIATION * pl.col("t_module"),
        "rear": _IRRADIATION * pl.col("poa_rear") / pl.col("poa").clip(1),
        "expected": expected,
    }
    terms = {
        **{
            name: pl.col(name)
            for name in (*_BESIDE_POWER, "dc_energy_kwh", "irradiation_kwh_m2", "paired_seconds", "filled_seconds")
        },
        "energy_kwh": pl.when(pl.any_horizontal(energies.is_not_null())).then(pl.sum_horizontal(energies)),
        "energy": _ENERGY,
        "irradiation": _IRRADIATION,
        **pairs,
        **{f"{name}_energy": pl.when(term.is_not_null()).then(_ENERGY) for name, term in pairs.items()},
        **{
            f"{name}_irradiation": pl.when(term.is_not_null()).then(_IRRADIATION)
            for name, term in (pairs | {"dc_power": pl.col("dc_energy_kwh")}).items()
        },
        "sunny": sunny,
        **{
            f"{name}_{part}": weight * pl.col(f"{part}_share")
            for name, weight in (("sunny", sunny), ("expected", expected))
            for part in ("down", "excused")
        },
        **{f"{source}_irradiation": _IRRADIATION * (pl.col("stand_in") == source) for source in ("ghi", "satellite")},
        "modelled_irradiation": _IRRADIATION * pl.col("is_t_modelled"),
        "unreported_irradiation": _IRRADIATION * (1 / pl.col("reporting") - 1),
        "counter_excess_kwh": pl.col("counter_excess_kwh"),
        "lit": _ENERGY.is_not_null().cast(pl.Float64),
        **{name: pl.col(name).cast(pl.Float64) for name in ("impossible", "usable")},
    }
    rows = operating.select("day", **terms)
    rows = rows if rows["day"].is_sorted() else rows.sort("day")
    groups = Groups(rows["day"].to_physical().to_numpy(), operating["seconds"].to_numpy())
    sums = [as_series(name, groups.sum_and_count(rows[name].to_numpy())[0]) for name in terms]
    days = pl.DataFrame([rows["day"].gather(groups.starts), *sums])
    bright = operating.filter(pl.col("poa") > SUNNY_W_M2)
    for more in (
        _coverage(operating, daylight, plant),
        irradiance_bounds(bright, plant, is_validated=True),
    ):
        days = days.join(more, on="day", how="left", maintain_order="left")
    metered = bright.group_by("day").agg(meter_ratio=METER_OVER_INVERTERS)
    days = days.join(metered, on="day", how="left", maintain_order="left")
    return days.with_columns(pl.col("least_irradiation", "most_irradiation").fill_null(1) * pl.col("irradiation"))


def _coverage(operating: pl.DataFrame, daylight: DaylightHours, plant: Plant) -> pl.DataFrame:
    """The shares of each day's daylight that have data, and those that lack it during an outage.

    `stood_still` is the share without irradiance in which the plant made nothing. `partly_down` is the share without
    power or irradiance in which inverters were down, weighted by capacity.
    """
    unpaired = (pl.col("seconds") * pl.col("reporting") - pl.col("paired_seconds")).clip(0)
    # Without irradiance, power can only be compared with the plant's highest.
    of_highest = pl.col("power") / pl.col("power").max().clip(_TINY)
    makes_nothing = of_highest.is_between(*_STOPPED_POWER_RANGE) & pl.col("limit").is_null()
    is_stopped = (makes_nothing & pl.col("poa").is_null() & ~pl.col("is_coarse")).fill_null(False)
    shares = daylight_shares(
        operating.with_columns(stopped=unpaired * is_stopped, down=unpaired * pl.col("down_share") * ~is_stopped),
        daylight,
        plant.site.zone,
        daylight_coverage="paired_seconds",
        energy_coverage="energy_seconds",
        irradiance_coverage="poa_seconds",
        stood_still="stopped",
        partly_down="down",
    )
    return shares.with_columns(pl.col("stood_still") * (pl.col("stood_still") > LONG_STOP))


def every_day(sums: pl.DataFrame) -> pl.DataFrame:
    """The daily sums, with a row for the days without records too."""
    return sums.upsample("day", every="1d") if sums.height else sums


def figures(days: pl.DataFrame, plant: Plant, basis: Basis) -> pl.DataFrame:
    """Yields, ratios and availability, for days labelled with `period_start` and `period_end`, the day after it.

    With energy E in kWh, irradiation H in kWh/m² and the nameplate P_0 in kW: the final yield is E / P_0, the reference
    yield is H / (1 kW/m²), and PR is the first over the second. The corrected PRs take Σ H·(1 + γ (T − T_ref)) for H,
    and the bifacial one H_front + φ·H_rear.
    The all-in index is E / E_expected, and the in-service index E / (E_expected − E_expected in outages). Availability
    is 1 less the outages' share of sunny time, or of E_expected.
    The PRs and indices are null if most daylight readings are out of range, or if PR is beyond physics.
    Sources: IEC 61724-1, as in 7.7 and 7.8 of the Bahrain guidelines; IEC TS 61724-3 for the indices.
    """
    col, dc_kw = pl.col, pl.lit(plant.system.dc_kw, pl.Float64)
    sums, ratios = _period_sums(days, plant), _ratios(plant, basis)
    is_impossible = (ratios["pr"] > _highest_pr(plant)).fill_null(False)
    is_valid = (col("impossible") <= col("lit")) & ~is_impossible
    if basis.irradiance_source == "clear_sky":
        unseen = pl.selectors.starts_with("sunny") | pl.selectors.by_name("expected_down", "expected_excused")
        sums = sums.with_columns(unseen * pl.lit(None, pl.Float64))
    return sums.sort("period_start").with_columns(
        **{name: pl.when(is_valid & ratio.is_finite()).then(ratio) for name, ratio in ratios.items()},
        **{name: share.fill_nan(None).clip(0, 1) for name, share in _shares(plant).items()},
        note=_note(),
        expected_kwh="expected",
        expected_down_kwh="expected_down",
        expected_excused_kwh="expected_excused",
        sunny_h=col("sunny") / HOUR,
        down_h=col("sunny_down") / HOUR,
        excused_h=col("sunny_excused") / HOUR,
        final_yield_h=col("scaled_kwh") / dc_kw,
        reference_yield_h="irradiation_kwh_m2",
        missing_data=pl.lit(plant.validation.missing),
        irradiance_source=pl.lit(basis.irradiance_source, pl.String),
        reason=_reason(plant, basis, is_impossible),
    )


def _period_sums(days: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The daily sums added up over each period, with the period's length in `seconds`."""
    col, start, end = pl.col, pl.col("period_start"), pl.col("period_end")
    # Each day's irradiation counts by that day's nameplate, so that PR is energy over the nameplate's energy.
    size = size_of_the_day(plant)
    days = days.with_columns(
        col(
            "irradiation",
            "least_irradiation",
            "most_irradiation",
            "temperature",
            "temperature_irradiation",
            "rear",
            "rear_irradiation",
            "expected_irradiation",
            "dc_power_irradiation",
            *(f"{name}_irradiation" for name in _STAND_INS),
        )
        * size,
        scaled_kwh=col("energy_kwh") / size,
    )
    sums = days.group_by(start, end).agg(
        _total(col(name)).alias(name) for name in days.columns if days.schema[name] == pl.Float64
    )
    first, following = (
        instants_of(sums[name].cast(pl.Datetime), plant.site.zone)[0] for name in ("period_start", "period_end")
    )
    return sums.with_columns(seconds=(following - first).dt.total_seconds())


def _ratios(plant: Plant, basis: Basis) -> dict[str, pl.Expr]:
    """The performance ratios and the energy indices, from a period's sums."""
    col, dc_kw, gamma = pl.col, pl.lit(plant.system.dc_kw, pl.Float64), plant.system.gamma_pct_per_c
    rear_factor = pl.lit(plant.system.rear_factor or None, pl.Float64)

    def corrected(reference: float | None) -> pl.Expr:
        if gamma is None or reference is None:
            return pl.lit(None, pl.Float64)
        irradiation = col("temperature_irradiation")
        factor = temperature_factor(col("temperature") / irradiation, gamma, reference)
        return col("temperature_energy") / dc_kw / (irradiation * factor)

    return {
        "pr": col("energy") / dc_kw / col("irradiation"),
        "pr_stc": corrected(STC_TEMPERATURE),
        "pr_annual_eq": corrected(basis.reference_temperature_c),
        "pr_bifacial": col("rear_energy") / dc_kw / (col("rear_irradiation") + rear_factor * col("rear")),
        "index_all_in": col("expected_energy") / col("expected"),
        "index_in_service": col("expected_energy") / (col("expected") - col("expected_down")),
    }


def _shares(plant: Plant) -> dict[str, pl.Expr]:
    """The availabilities and the coverages, from a period's sums.

    A coverage is the share of the period's time, daylight or sunshine that has the data for a figure.
    """
    col, seconds = pl.col, pl.col("seconds")
    day_count = (col("period_end") - col("period_start")).dt.total_days()
    return {
        "availability_time": 1 - col("sunny_down") / col("sunny"),
        "availability_energy": 1 - col("expected_down") / col("expected"),
        "availability_contract": _contractual("sunny", plant),
        "availability_contract_energy": _contractual("expected", plant),
        **{name: col(f"{name}_sum") / col(f"{name}_seen") for name in OF_DEVICES},
        **{f"{name}_coverage": col(f"{name}_seen").fill_null(0) / col("sunny") for name in OF_DEVICES},
        "coverage": col("paired_seconds").fill_null(0) / seconds,
        **{name: col(name).fill_null(0) / day_count for name in ("daylight_coverage", "energy_coverage")},
        **{
            f"{name}_coverage": (col(f"{name}_irradiation").fill_null(0) / col("irradiation")).fill_nan(0).fill_null(0)
            * col("daylight_coverage").fill_null(0)
            / day_count
            for name in ("temperature", "rear", "expected", "dc_power")
        },
        "filled": col("filled_seconds").fill_null(0) / seconds,
    }


def _contractual(weight: str, plant: Plant) -> pl.Expr:
    """Availability that allows for excused outages. `weight` is `sunny` for time, or `expected` for energy."""
    whole, down, excused = (pl.col(weight + part) for part in ("", "_down", "_excused"))
    return contractual_availability(whole, down, excused, plant.availability.excused == "excluded")


def _labelled(days: pl.DataFrame, period: str) -> pl.DataFrame:
    start = pl.col("day").dt.truncate(PERIODS[period])
    return days.with_columns(period_start=start, period_end=start.dt.offset_by(PERIODS[period]))


def performance(days: pl.DataFrame, plant: Plant, basis: Basis) -> pl.DataFrame:
    """The table `performance`, from `daily_sums`: a row for every day, month and calendar year of the data."""
    tables = (figures(_labelled(days, period), plant, basis).with_columns(period=pl.lit(period)) for period in PERIODS)
    return pl.concat([frame(PERFORMANCE), *(conformed(PERFORMANCE, table) for table in tables)])


def _highest_pr(plant: Plant) -> float:
    return _MAX_PR * (1 + _MAX_REAR_SHARE * plant.system.rear_factor)


def _note() -> pl.Expr:
    """A sentence for each stand-in that a period rests on, with its percentage of the irradiation."""
    sentences = []
    for name, words in _STAND_INS.items():
        part = pl.col(f"{name}_irradiation")
        percent = (100 * part / (pl.col("irradiation") + part * (name == "unreported"))).fill_nan(None)
        sentence = pl.format(words, percent.round().cast(pl.Int64, strict=False))
        sentences.append(pl.when(percent >= _MIN_NOTED_PCT).then(sentence))
    return pl.concat_str(sentences, separator=" ", ignore_nulls=True).replace("", None)


def _reason(plant: Plant, basis: Basis, is_impossible: pl.Expr) -> pl.Expr:
    """Why a period has no PR or no availability, or null if it has both."""
    if basis.reason or plant.system.dc_kw is None:
        return pl.lit(basis.reason or "system.dc_kw is not set.")
    nothing = (
        "No day was clear."
        if basis.irradiance_source == "clear_sky"
        else "No daylight record has both valid power and valid irradiance."
    )
    of_pr = (
        pl.when(pl.col("impossible") > pl.col("lit"))
        .then(pl.lit("Most daylight readings are outside their possible range. Check the units and system.dc_kw."))
        .when(pl.col("lit").fill_null(0) == 0)
        .then(pl.lit(nothing))
        .when(is_impossible)
        .then(
            pl.lit(
                f"PR would be above {in_digits(_highest_pr(plant), 3)}, which no plant reaches. Check the pyranometer, "
                "the units and system.dc_kw."
            )
        )
    )
    if basis.irradiance_source != "clear_sky":
        return of_pr
    blind = "Availability is not known: without measured irradiance, a day with an outage does not look clear."
    return pl.concat_str(of_pr, pl.lit(blind), separator=" ", ignore_nulls=True)
