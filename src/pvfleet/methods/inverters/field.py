"""Inverter efficiency from SCADA: curves by year, and departures from peers and from the laboratory."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.inverters.bench import as_tables
from pvfleet.methods.inverters.derating import derating
from pvfleet.methods.inverters.logs import CurvePoint, Reduction, groups
from pvfleet.methods.inverters.pairing import paired
from pvfleet.methods.inverters.weighting import STANDARD_WEIGHTS, weighted
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, temperature_factor
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import name_of, named, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS

_MIN_LEVEL_PCT = 2
"""Efficiency in the field takes only records with at least this percentage of the inverter's rated power."""
_MIN_LOADED_LEVEL_PCT = 20
"""The findings on an inverter's efficiency take only records with at least this percentage of its rated power."""
_PLAUSIBLE_EFFICIENCY = (0.3, 1.05)
"""Efficiency in the field takes only records whose ratio of AC to DC power lies within this range."""
_MAX_IMPOSSIBLE_DAY_SHARE = 0.25
"""An inverter gets no efficiency for a calendar year in which more than this share of its days imply an impossible one.
The other days are then only the lucky side of a faulty meter."""
_LEVEL_WINDOWS_PCT = {5.0: 2.0, 10.0: 2.0, 20.0: 2.5, 30.0: 2.5, 50.0: 5.0, 75.0: 5.0, 100.0: 5.0}
"""Each level of an efficiency curve in the field takes the records this near it, both in percent of the rating."""
_MIN_LEVEL_RECORDS = 4
"""A level of an efficiency curve in the field needs at least this many records in the calendar year."""
_MIN_DEPARTURE_DAYS = 3
"""An inverter departs from its peers or its laboratory curve only in a month with at least this many days of data."""
_IMPOSSIBLE_BRIDGE_DAYS, _DEPARTURE_BRIDGE_DAYS = 30, 31  # days this far apart still make one finding
_MODULE_RISE_C_PER_W_M2 = 0.03  # for derating, where the plant has no module temperature
_WHOLE_PLANT = "whole plant"
_EFFICIENCY = pl.col("ac").sum() / pl.col("dc").sum()
_LOADED = pl.col("level") >= _MIN_LOADED_LEVEL_PCT


@dataclass(frozen=True)
class _Inverter:
    name: str
    rows: pl.DataFrame
    """`time`, `day`, `hours`, `ac` and `dc` in kW, `level` in percent, `temperature` and `corrected_poa`."""
    rating_kw: float | None
    model: str | None
    """Its name under `inverter_tests`."""
    temperature_source: str
    """Which temperature its rows hold."""


def has_field_data(plant: Plant) -> bool:
    """Whether both AC and DC power are logged, for the inverters or for the whole plant."""
    return {"inverter_power", "inverter_dc_power"} <= plant.channels or {"power", "power_dc"} <= plant.channels


def _finding(kind: str, name: str | None, message: str, first: date | None = None, last: date | None = None) -> Finding:
    return Finding(kind, "inverter_power", name, first, last, message)


def _dc_columns(intervals: pl.DataFrame, plant: Plant) -> dict[str, list[str]]:
    """The DC columns of each AC column: as the plant file declares them, or else by their names."""
    ac, dc = (sensors_in(intervals.columns, channel) for channel in ("inverter_power", "inverter_dc_power"))
    if not (ac and dc):
        return {"power": ["power_dc"]} if {"power", "power_dc"} <= plant.channels else {}
    declared = {}
    for name, patterns in plant.inverter_field.dc_columns.items():
        if len(matches := named(ac, [name])) != 1 or not named(dc, patterns):
            raise InputError(f"inverter_field.dc_columns.{name}: name one inverter_power column, and its DC columns.")
        declared[matches[0]] = named(dc, patterns)
    return declared or paired(ac, dc)


def field_records(intervals: pl.DataFrame) -> pl.DataFrame:
    """The part of the records that is used here, so that many years of it fit into memory."""
    ac, dc, thermometers = (
        sensors_in(intervals.columns, f"inverter_{name}") for name in ("power", "dc_power", "temperature")
    )
    channels = ("time", "day", "seconds", "power", "power_dc", "poa", "t_ambient", "t_module")
    return intervals.select(*channels, *ac, *dc, *thermometers).filter(pl.max_horizontal("power", *ac) > 0)


def _inverters(intervals: pl.DataFrame, plant: Plant) -> Iterator[_Inverter]:
    """Each inverter that has DC columns, or else the whole plant as one, with the records in which it runs.

    Its rating is `system.inverter_ac_kw`, or else that of its laboratory test, or else an equal share of the plant's.
    Without any, its levels are in percent of its highest power.
    """
    system, tests = plant.system, plant.inverter_tests
    ac_columns = sensors_in(intervals.columns, "inverter_power")
    thermometers = paired(ac_columns, sensors_in(intervals.columns, "inverter_temperature")) if ac_columns else {}
    t_module = pl.coalesce("t_module", pl.col("t_ambient") + _MODULE_RISE_C_PER_W_M2 * pl.col("poa"))
    corrected_poa = pl.col("poa") * temperature_factor(t_module, system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C)
    for ac, dc in _dc_columns(intervals, plant).items():
        is_plant = ac == "power"
        models = (n for n, test in tests.items() if named([ac], test.field_inverters or ["*"] * (len(tests) == 1)))
        model = None if is_plant else next(models, None)
        share_kw = system.ac_kw and system.ac_kw / max(len(ac_columns), 1)
        rating = (
            system.ac_kw if is_plant else system.inverter_ac_kw or (tests[model].rated_ac_kw if model else share_kw)
        )
        rows = intervals.select(
            "time",
            "day",
            ac=ac,
            dc=pl.sum_horizontal(dc, ignore_nulls=False),
            hours=pl.col("seconds") / HOUR,
            temperature=pl.mean_horizontal(thermometers.get(ac, ["t_ambient"])),
            corrected_poa=corrected_poa,
            level=100 * pl.col(ac) / (rating or pl.col(ac).max()),
        ).filter(pl.col("level") >= _MIN_LEVEL_PCT, pl.col("dc").is_not_null())
        temperature_source = "its own temperature" if ac in thermometers else "air temperature"
        yield _Inverter(_WHOLE_PLANT if is_plant else name_of(ac), rows, rating, model, temperature_source)


def _plausible_rows(inverter: _Inverter, plant: Plant, findings: list[Finding]) -> pl.DataFrame:
    """The inverter's rows without the days whose efficiency is impossible. Those days are added to `findings`.

    Whole days are judged, since dropping single high readings would bias what is left. A calendar year with too many
    such days is left out altogether.
    """
    settings = plant.inverter_field
    days = inverter.rows.filter(_LOADED).group_by("day").agg(pl.col("ac", "dc").sum())
    days = days.with_columns(
        bad=~(100 * pl.col("ac")).is_between(settings.lowest_pct * pl.col("dc"), settings.highest_pct * pl.col("dc"))
    )
    for episode in episodes(days.filter("bad")["day"], bridge=_IMPOSSIBLE_BRIDGE_DAYS):
        ac, dc = episode.of(days.filter("bad")).select(pl.col("ac", "dc").sum()).row(0)
        implied = f"an efficiency of {in_digits(100 * ac / dc, 4)} %" if dc > 0 else "AC power without DC power"
        message = (
            f"{inverter.name}: its readings imply {implied} {episode}. No efficiency is taken from them. Check the DC "
            "and AC meters and their units."
        )
        findings.append(_finding("impossible_efficiency", inverter.name, message, episode.first, episode.last))
    # A dull day says little of the meters, so it is left out only between two bad ones.
    all_days = inverter.rows.select("day").unique().join(days, on="day", how="left").sort("day")
    before, after = pl.col("bad").forward_fill(), pl.col("bad").backward_fill()
    is_bad = pl.coalesce(before, after) & pl.coalesce(after, before)
    share_bad = pl.col("bad").mean().over(pl.col("day").dt.year())
    good_days = all_days.filter(~is_bad.fill_null(False), share_bad.fill_null(0) <= _MAX_IMPOSSIBLE_DAY_SHARE)
    return inverter.rows.join(good_days, on="day", how="semi", maintain_order="left").filter(
        (pl.col("ac") / pl.col("dc")).is_between(*_PLAUSIBLE_EFFICIENCY)
    )


def _by_year(inverter: _Inverter, rows: pl.DataFrame) -> Reduction:
    """For each calendar year: the efficiency curve, its CEC and European values, and `site_weighted`, as fractions.

    A level's efficiency is Σ P_ac / Σ P_dc over the plausible `rows` near it. `site_weighted` is AC over DC energy.
    A value above 1 is left out.
    """
    result = Reduction()
    for year in inverter.rows["day"].dt.year().unique().sort():
        in_year, condition, curve = rows.filter(pl.col("day").dt.year() == year), f"field {year}", {}
        if in_year.is_empty():
            result.efficiency("site_weighted", None, condition, "It has too few days with possible readings.")
            continue
        for level, half_width in _LEVEL_WINDOWS_PCT.items() if inverter.rating_kw else ():
            near = in_year.filter((pl.col("level") - level).abs() <= half_width)
            if near.height >= _MIN_LEVEL_RECORDS and (efficiency := near.select(_EFFICIENCY).item()) <= 1:
                curve[level] = efficiency
                reached, dc_kw, ac_kw = near.select(pl.mean("level", "dc", "ac")).row(0)
                result.curves.append(CurvePoint(condition, level, near.height, efficiency, reached, dc_kw, ac_kw))
        for metric, weights in STANDARD_WEIGHTS.items():
            value, lack = weighted(curve, weights)
            result.efficiency(metric, value, condition, lack if inverter.rating_kw else "It needs system.ac_kw.")
        by_energy = in_year.select(
            (pl.col("ac") * pl.col("hours")).sum() / (pl.col("dc") * pl.col("hours")).sum()
        ).item()
        if by_energy > 1:
            result.efficiency("site_weighted", None, condition, "AC energy is above DC energy. Check the meters.")
        else:
            result.efficiency("site_weighted", by_energy, condition, f"From {in_year['day'].n_unique()} days.")
    return result


def _departing_months(gaps: pl.DataFrame, points: float, *keys: str) -> pl.DataFrame:
    """The records of the months whose median `gap` in efficiency, a fraction, is beyond ± this many points."""
    month = [pl.col("day").dt.truncate("1mo"), *map(pl.col, keys)]
    return gaps.filter(
        pl.col("gap").median().over(month).abs() > points / 100,
        pl.col("day").n_unique().over(month) >= _MIN_DEPARTURE_DAYS,
    )


def _departing_from_peers(loaded: dict[tuple[str, str], pl.DataFrame], points: float) -> Iterator[pl.DataFrame]:
    """For each calendar year, the `day`, `name` and `gap` of the records in which an inverter departs from its peers.

    `loaded` has each record's efficiency as `value`, by the inverter's name and model. It is compared with the median
    of that model's inverters at the same time, or with the better one if there are only two.
    """
    count, value, year = pl.len().over("time", "model"), pl.col("value"), pl.col("day").dt.year()
    typical = pl.when(count > 2).then(value.median().over("time", "model")).otherwise(value.max().over("time", "model"))
    for each_year in sorted({day.year for rows in loaded.values() for day in rows["day"].unique()}):
        peers = pl.concat(
            rows.filter(year == each_year).with_columns(name=pl.lit(name), model=pl.lit(model))
            for (name, model), rows in loaded.items()
        )
        gaps = peers.select("day", "name", gap=pl.when(count > 1).then(value - typical)).drop_nulls()
        yield _departing_months(gaps, points, "name")


def _departures(name: str, departing: pl.DataFrame, kind: str, reference: str) -> list[Finding]:
    """One finding for each run of months in which the inverter departs from the reference, with its median gap."""
    findings = []
    for episode in episodes(departing["day"], bridge=_DEPARTURE_BRIDGE_DAYS):
        gap = 100 * episode.of(departing).select(pl.median("gap")).item()
        message = (
            f"{name}: its efficiency is {abs(gap):.1f} points {'below' if gap < 0 else 'above'} {reference} from "
            f"{episode.first} to {episode.last}. Check the inverter, and its meters."
        )
        findings.append(_finding(kind, name, message, episode.first, episode.last))
    return findings


def _gaps_to_laboratory(rows: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Each record's `day`, and the `gap` by which its efficiency lies outside the laboratory's curves, as a fraction.

    The DC voltage in the field is not known, so anything between the laboratory's curves agrees with them.
    """
    curves = [curve.sort("ac_kw") for _, curve in groups(cells, "condition")]
    expected = np.array([np.interp(rows["ac"], curve["ac_kw"], curve["efficiency"]) for curve in curves])
    measured = (rows["ac"] / rows["dc"]).to_numpy()
    return rows.select("day", gap=measured - np.clip(measured, expected.min(axis=0), expected.max(axis=0)))


def field_results(intervals: pl.DataFrame, laboratory: pl.DataFrame, plant: Plant) -> dict[str, pl.DataFrame]:
    """The inverter tables and the `findings`, by name, from the plant's quarter hours.

    `intervals` has the columns of `field_records`, and `laboratory` is the `inverter_curves` of the plant's tests.
    """
    points = plant.inverter_field.departure_points
    findings: list[Finding] = []
    if not _dc_columns(intervals, plant):
        message = "The names do not show which DC column is which inverter's. Set inverter_field.dc_columns."
        findings.append(_finding("inverters_unpaired", None, message))
    reductions, loaded = {}, {}
    for inverter in _inverters(intervals, plant):
        name, rows = inverter.name, _plausible_rows(inverter, plant, findings)
        reductions[name, "field"] = _by_year(inverter, rows)
        rows = rows.filter(_LOADED)
        loaded[name, inverter.model or ""] = rows.select("time", "day", value=pl.col("ac") / pl.col("dc"))
        cells = laboratory.filter(pl.col("inverter").eq_missing(inverter.model), ~pl.col("foldback"))
        if cells.height and inverter.model:
            gaps = _gaps_to_laboratory(rows, cells)
            findings += _departures(
                name, _departing_months(gaps, points), "efficiency_off_curve", "its laboratory curve"
            )
        if inverter.rating_kw:
            derated = reductions[name, "field_derating"] = derating(inverter.rows, inverter.rating_kw)
            if (onset := derated.value("onset")) is not None:
                derated.results[0].note = f"By {inverter.temperature_source}."
                message = (
                    f"{name}: it limits its power above {onset:.0f} °C, by {inverter.temperature_source}. That has "
                    f"cost about {derated.value('energy_lost'):,.0f} kWh. Check its cooling."
                )
                findings.append(_finding("temperature_derating", name, message))
    if len(loaded) > 1 and (years := list(_departing_from_peers(loaded, points))):
        for name, departing in groups(pl.concat(years), "name"):
            findings += _departures(name, departing, "efficiency_off_sisters", "its peers'")
    return as_tables(reductions) | {"findings": frame(FINDINGS, findings)}
