"""Power quality: clause 8 of the Bahrain guidelines."""

import re
from collections.abc import Iterator
from itertools import pairwise

import polars as pl

from pvfleet.errors import InputError, listed
from pvfleet.methods.commissioning.checks import ALL, Check, Row, judged, sentences
from pvfleet.schemas.base import DAY, MINUTE
from pvfleet.schemas.commissioning import HARMONIC_LIMITS, CurrentHarmonics, VoltageHarmonics

_STEP = 10 * MINUTE
_REPEATED_BY_DAYLIGHT_SAVING = 3600
_BANDS = (0, 25, 50, 75, 100)
_WEEK, _LEAST_RECORDED = 7, 95.0


def _order(name: str) -> tuple[int, str]:
    return int(found[1]) if (found := re.match(r"h(\d+)", name)) else 1000, name


def _harmonics(log: pl.DataFrame) -> list[str]:
    names = sorted((name for name in log.columns if re.fullmatch(r"(thd|h\d+)(_l\d)?", name)), key=_order)
    if not names:
        raise InputError("it has no column for a harmonic. Name them h2, h3, ... and thd, or h5_l1 for one phase.")
    if (negative := log.filter(pl.any_horizontal(pl.col(names) < 0))).height:
        raise InputError(f"line {negative['line'][0]} has a harmonic below zero. List that code under missing_values.")
    return names


def _ten_minutes(log: pl.DataFrame, columns: list[str], days: int, least_pct: float) -> tuple[pl.DataFrame, str | None]:
    """The ten-minute values, and why they are too few, if they are."""
    log = log.drop_nulls("time").unique(["time", *columns], maintain_order=True).sort("time", maintain_order=True)
    steps = log["time"].diff().filter(log["time"].diff() > 0)
    step = float(steps.median()) if len(steps) else _STEP  # type: ignore[arg-type]
    again = log.filter(~pl.col("time").is_first_distinct())
    if again.height * step > _REPEATED_BY_DAYLIGHT_SAVING:
        raise InputError(f"line {again['line'][0]} repeats a time with other values. Give each phase its own columns.")
    if step < 0.9 * _STEP:
        # Root mean squares, as an analyser takes them; power is a plain mean.
        means = (pl.col(c).mean() if c == "power" else pl.col(c).pow(2).mean().sqrt() for c in columns)
        log = log.group_by((pl.col("time") - pl.col("time").min()) // _STEP * _STEP, maintain_order=True).agg(means)
    span = log.select(pl.col("time").max() - pl.col("time").min()).item() or 0
    if step > 1.1 * _STEP:
        return log, f"The values are {step / MINUTE:g} minutes apart, and must be 10."
    if span + 1.1 * _STEP < days * DAY or 100 * log.height * _STEP < least_pct * days * DAY:
        return log, f"It holds {log.height} ten-minute values, and {days} days are {days * DAY // _STEP}."
    return log, None


def _label(column: str) -> str:
    return column.replace("_l", " L")


def voltage_harmonics(log: pl.DataFrame, settings: VoltageHarmonics, test: str) -> tuple[list[Check], list[Row]]:
    names, volts = _harmonics(log), [name for name in log.columns if re.fullmatch(r"voltage(_l\d)?", name)]
    if not volts:
        raise InputError("it has no column for voltage, which says what intervals count. Name it in columns.voltage.")
    log, too_short = _ten_minutes(log, [*names, *volts], settings.days, settings.least_recorded_pct)
    off = (100 * (pl.col(volts) / settings.nominal_v - 1).abs()).round(9)
    normal = log.filter(pl.all_horizontal(off <= settings.normal_within_pct))
    if 2 * normal.height < log.height:
        too_short = f"Only {normal.height} of {log.height} intervals are at normal voltage. Check nominal_v."
    # N2 counts an interval once, whichever phases are over.
    if phases := [name for name in names if name.startswith("thd")]:
        is_whole = pl.all_horizontal(pl.col(phases).is_not_null())
        normal = normal.with_columns(thd=pl.when(is_whole).then(pl.max_horizontal(phases)))
    limits, checks, counts = HARMONIC_LIMITS | settings.limits_pct, [], []
    for name in dict.fromkeys([*names, *(["thd"] if phases else [])]):
        values, limit = normal[name].drop_nulls(), limits.get(name.partition("_")[0])
        over = None if limit is None else int((values > limit).sum())
        figures = {"intervals": len(values), "intervals_over": over, "p95_pct": values.quantile(0.95, "linear")}
        counts.append({"test": test, "item": _label(name), "limit_pct": limit, "max_pct": values.max(), **figures})
        if over is None or name.startswith("thd_"):
            continue
        share = 100 * over / len(values) if len(values) else None
        gappy = 100 * len(values) < settings.least_recorded_pct * normal.height and "Too many of its values are empty."
        verdict = (
            "invalid" if too_short or gappy or share is None else judged(round(share, 9) <= settings.most_over_pct)
        )
        note = sentences(f"{'N2' if name == 'thd' else 'N1'} = {over} of N = {len(values)}.", too_short or gappy)
        if test == "background_harmonics" and verdict != "invalid":
            verdict, note = (
                "info",
                sentences(note, verdict == "fail" and "The grid exceeds the limit without the plant."),
            )
        limit_text = f"over {limit:g} % in ≤ {settings.most_over_pct:g} % of intervals"
        checks.append(Check(test, _label(name), verdict, share, "% of intervals", limit_text, note))
    if absent := sorted(set(limits) - {name.partition("_")[0] for name in names}, key=_order):
        verdict = "missing" if test == "voltage_harmonics" else "info"
        checks.append(Check(test, "other orders", verdict, note=f"Not in the log: {listed(absent, 30)}."))
    return checks, counts


def current_harmonics(log: pl.DataFrame, settings: CurrentHarmonics, rated_kw: float | None) -> Iterator[Check]:
    """The highest ten-minute value of each order in each quarter of the rating, on whichever phase."""
    if not rated_kw:
        raise InputError("its power bands need system.ac_kw or system.dc_kw.")
    names = _harmonics(log)
    log, too_short = _ten_minutes(log, [*names, "power"], _WEEK, _LEAST_RECORDED)
    if not 0.05 * rated_kw <= (highest := log.select(pl.col("power").abs().max()).item() or 0) <= 1.5 * rated_kw:
        raise InputError(f"power reaches {highest:g} kW on a plant of {rated_kw:g} kW. Check power_unit.")
    if too_short:
        yield Check("current_harmonics", ALL, "invalid", note=too_short)
    orders = [name for name in names if not name.startswith("thd") and log[name].count()]
    if not orders:
        raise InputError("it has no single orders, from which the total is derived. Add h2, h3, ...")
    log = log.with_columns(pl.col(orders) * 100 / (settings.rated_current_a or 100))
    by_phase = {name.partition("_")[2] for name in orders}
    totals = (
        pl.sum_horizontal((pl.col(n) ** 2 for n in orders if n.partition("_")[2] == p), ignore_nulls=False).sqrt()
        for p in by_phase
    )
    columns = {
        order: pl.max_horizontal(name for name in orders if name.partition("_")[0] == order)
        for order in dict.fromkeys(name.partition("_")[0] for name in orders)
    }
    # A meter may count export as negative.
    level = 100 * pl.col("power") * pl.col("power").mean().sign() / rated_kw
    log = log.select(**columns, thd=pl.max_horizontal(totals), level=level.clip(upper_bound=100)).filter(
        pl.col("level") > 0
    )
    for low, high in pairwise(_BANDS):
        band, where = log.filter(pl.col("level").is_between(low, high, closed="right")), f"{low}–{high} %"
        if band.is_empty():
            yield Check("current_harmonics", where, "missing", note="The plant never ran in this band.")
        for order in [*columns, "thd"] if band.height else ():
            value, limit = band.select(pl.max(order)).item(), settings.limits_pct.get(order)
            verdict = "info" if not limit or too_short or value is None else judged(round(value, 9) <= limit)
            note = f"The highest of {band[order].count()} values."
            yield Check(
                "current_harmonics",
                f"{order} at {where}",
                verdict,
                value,
                "% of In",
                (limit and f"≤ {limit:g} %") or None,
                note,
            )
