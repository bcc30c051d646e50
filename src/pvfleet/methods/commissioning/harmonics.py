"""Power quality: clause 8 of the Bahrain guidelines."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError
from pvfleet.methods.commissioning import harmonic_logs as logs
from pvfleet.methods.commissioning.checks import ALL, Check, Need, pass_or_fail, sentences
from pvfleet.methods.commissioning.harmonic_logs import phase_of, quantity_of
from pvfleet.schemas.commissioning import HARMONIC_LIMITS, CurrentHarmonics, VoltageHarmonics, VoltageLog
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.commissioning import HARMONICS

_MIN_NORMAL_VOLTAGE_SHARE = 0.5
"""A log of voltage harmonics is invalid unless at least this share of its intervals is at normal voltage."""
_MAX_ORDERS_OVER_THD = 1.5
"""A log of voltage harmonics is invalid if the root sum of squares of its orders exceeds this multiple of its THD. The
orders cannot add up to more than their total, and the margin allows for rounding."""
_MIN_CURRENT_LOG_DAYS = 7
"""A log of current harmonics must span this many days (8.3 of the Bahrain guidelines)."""
_MIN_CURRENT_RECORDED_PCT = 95.0
"""A log of current harmonics must hold this percentage of its ten-minute values."""
_PLAUSIBLE_PEAK_POWER = (0.05, 1.5)
"""A log of current harmonics is refused unless its highest power lies between these multiples of the plant's rating.
Outside them, the unit of power is likely to be wrong."""
_POWER_BAND_EDGES_PCT = (0, 25, 50, 75, 100)
_CURRENT_ORDERS = [f"h{order}" for order in range(2, 51)]


def _needs_orders_within_thd(log: pl.DataFrame, names: list[str]) -> Need:
    """The need that, in the median, no phase's orders add up to far more than its THD, as orders in volts would."""
    ratios = []
    for thd in (name for name in names if name.startswith("thd")):
        phase_suffix = thd.removeprefix("thd")
        if orders := [name for name in names if re.fullmatch(rf"h\d+{phase_suffix}", name)]:
            ratios.append(pl.sum_horizontal(pl.col(orders) ** 2).sqrt().median() / pl.median(thd))
    highest = log.select(pl.max_horizontal(pl.lit(0.0), *ratios)).item()
    note = "The orders add up to more than the THD. If they are in volts, set orders_in: volts."
    return Need(highest <= _MAX_ORDERS_OVER_THD, note, voids_a_fail=True)


def voltage_harmonics(
    log: pl.DataFrame, sheet: VoltageLog, settings: VoltageHarmonics, test: str
) -> tuple[list[Check], pl.DataFrame]:
    """A check for each order on each phase and one for THD, and the rows of the table `harmonics`.

    Harmonics are in percent of the fundamental. Of the N ten-minute intervals at normal voltage, N1 exceed an order's
    limit and N2 that of THD. N1/N and N2/N must stay within the allowed share. The test `background_harmonics` is made
    with the plant off, so it only informs.
    Source: 8.2 of the Bahrain guidelines, with the limits of EN 50160.
    """
    log = logs.as_one_log(logs.in_percent(log, sheet))
    names = logs.harmonic_columns(log)
    voltages = [name for name in log.columns if re.fullmatch(r"voltage(_l\d)?", name)]
    if not voltages:
        raise InputError("it has no column for voltage, which says what intervals count. Name it in columns.voltage.")
    log, too_short = logs.ten_minutes(log, [*names, *voltages], settings.days, settings.least_recorded_pct)
    off_nominal_pct = (100 * (pl.col(voltages) / settings.nominal_v - 1).abs()).round(9)
    normal = log.filter(pl.all_horizontal(off_nominal_pct <= settings.normal_within_pct))
    with_voltage = log.drop_nulls(voltages).height
    if normal.height < _MIN_NORMAL_VOLTAGE_SHARE * log.height:
        too_short = f"Only {normal.height} of {log.height} intervals are at normal voltage. Check nominal_v."
    absent_phases = logs.absent_phases([*names, *voltages], sheet.phases)
    needs_of_log = (
        Need(not too_short, too_short or "", voids_a_fail=True),
        Need(100 * with_voltage >= settings.least_recorded_pct * log.height, "Too many voltages are empty."),
        logs.needs_live_phases(log, names),
        _needs_orders_within_thd(log, names),
    )
    # N2 counts an interval once, whichever phases are over.
    if thd_columns := [name for name in names if name.startswith("thd")]:
        has_every_phase = pl.all_horizontal(pl.col(thd_columns).is_not_null())
        normal = normal.with_columns(thd=pl.when(has_every_phase).then(pl.max_horizontal(thd_columns)))
    limits, checks, counts = HARMONIC_LIMITS | settings.limits_pct, [], []
    for name in dict.fromkeys([*names, *(["thd"] if thd_columns else [])]):
        values, limit = normal[name].drop_nulls(), limits.get(quantity_of(name))
        over = None if limit is None else int((values > limit).sum())
        figures = {"intervals": len(values), "intervals_over": over, "p95_pct": values.quantile(0.95, "linear")}
        counts.append({"test": test, "item": logs.label(name), "limit_pct": limit, "max_pct": values.max(), **figures})
        if over is None or name.startswith("thd_"):
            continue
        over_pct = 100 * over / len(values) if len(values) else None
        check = Check(
            test,
            logs.label(name),
            pass_or_fail(round(over_pct or 0, 9) <= settings.most_over_pct),
            over_pct,
            "% of intervals",
            f"over {limit:g} % in ≤ {settings.most_over_pct:g} % of intervals",
            f"{'N2' if name == 'thd' else 'N1'} = {over} of N = {len(values)}.",
        ).needing(
            *needs_of_log,
            Need(
                len(values) and 100 * len(values) >= settings.least_recorded_pct * normal.height,
                "Too many of its values are empty.",
                voids_a_fail=True,
            ),
            Need(name != "thd" or not any(n.startswith("thd") for n in absent_phases), "It needs every phase."),
        )
        if test == "background_harmonics" and check.verdict != "invalid":
            note = sentences(check.note, check.verdict == "fail" and "The grid exceeds the limit without the plant.")
            check = replace(check, verdict="info", note=note)
        checks.append(check)
    absent_orders = list(set(limits) - {quantity_of(name) for name in names})
    verdict_if_absent = "missing" if test == "voltage_harmonics" else "info"
    checks += logs.absence_checks(test, verdict_if_absent, absent_orders, absent_phases)
    return checks, frame(HARMONICS, counts)


def _worst_phase(columns: list[str]) -> tuple[dict[str, pl.Expr], dict[str, list[str]]]:
    """For each order and for `thd`: its value on the phase where it is highest, and the columns that it rests on."""
    columns_of: dict[str, list[str]] = {}
    for name in columns:
        columns_of.setdefault(quantity_of(name), []).append(name)
    by_phase = [[name for name in columns if phase_of(name) == phase] for phase in set(map(phase_of, columns))]
    values = {order: pl.max_horizontal(phases) for order, phases in columns_of.items()}
    values["thd"] = pl.max_horizontal(pl.sum_horizontal(pl.col(orders) ** 2).sqrt() for orders in by_phase)
    columns_of["thd"] = columns
    return values, columns_of


def current_harmonics(
    log: pl.DataFrame, settings: CurrentHarmonics, rated_kw: float | None, is_required: bool
) -> Iterator[Check]:
    """The highest ten-minute value of each order in each quarter of the rating, on whichever phase.

    Values are in percent of the rated current. The total is √(Σ I_h²) over the orders 2 to 50, so with fewer orders it
    can fail but not pass. A value is judged only if the plant file sets its limit. Absent orders and phases only warn,
    unless the test `is_required` or a limit rests on them.
    Source: 8.3 of the Bahrain guidelines.
    """
    if not rated_kw:
        raise InputError("its power bands need system.ac_kw or system.dc_kw.")
    log = logs.as_one_log(log)
    names = logs.harmonic_columns(log)
    log, too_short = logs.ten_minutes(log, [*names, "power"], _MIN_CURRENT_LOG_DAYS, _MIN_CURRENT_RECORDED_PCT)
    peak_kw = log.select(pl.col("power").abs().max()).item() or 0
    min_peak_kw, max_peak_kw = (multiple * rated_kw for multiple in _PLAUSIBLE_PEAK_POWER)
    if not min_peak_kw <= peak_kw <= max_peak_kw:
        raise InputError(
            f"power reaches {in_digits(peak_kw, 6)} kW on a plant of {in_digits(rated_kw, 6)} kW. Check power_unit."
        )
    if too_short:
        yield Check("current_harmonics", ALL, "invalid", note=too_short)
    orders = [name for name in names if not name.startswith("thd") and log[name].count()]
    if not orders:
        raise InputError("it has no single orders, from which the total is derived. Add h2, h3, ...")
    log = log.with_columns(pl.col(orders) * 100 / (settings.rated_current_a or 100))
    has_power = 100 * log["power"].count() >= _MIN_CURRENT_RECORDED_PCT * log.height
    needs_of_log = (logs.needs_live_phases(log, orders), Need(has_power, "Too many values of power are empty."))
    values, columns_of = _worst_phase(orders)
    limits = settings.limits_pct
    absent_orders = [order for order in dict.fromkeys([*_CURRENT_ORDERS, *limits]) if order not in columns_of]
    absent_phases = logs.absent_phases(orders, settings.phases)
    is_binding = is_required or limits.keys() & {"thd", *absent_orders} or (limits and absent_phases)
    verdict_if_absent = "missing" if is_binding else "warn"
    yield from logs.absence_checks("current_harmonics", verdict_if_absent, absent_orders, absent_phases)
    # A meter may count export as negative.
    level_pct = (100 * pl.col("power") * pl.col("power").mean().sign() / rated_kw).clip(upper_bound=100)
    for low, high in pairwise(_POWER_BAND_EDGES_PCT):
        band, band_name = log.filter(level_pct.is_between(low, high, closed="right")), f"{low}–{high} %"
        if band.is_empty():
            yield Check("current_harmonics", band_name, "missing", note="The plant never ran in this band.")
            continue
        highest = band.select(**{order: value.max() for order, value in values.items()}).row(0, named=True)
        for order, value in highest.items():
            limit, recorded = limits.get(order), band.drop_nulls(columns_of[order]).height
            verdict = "info" if not limit or too_short else pass_or_fail(round(value or 0, 9) <= limit)
            yield Check(
                "current_harmonics",
                f"{order} at {band_name}",
                verdict,
                value,
                "% of In",
                (limit and f"≤ {limit:g} %") or None,
                f"The highest of {recorded} values.",
            ).needing(
                *needs_of_log,
                Need(100 * recorded >= _MIN_CURRENT_RECORDED_PCT * band.height, "Too many of its values are empty."),
                Need(order != "thd" or not absent_orders, "The total needs every order from 2 to 50."),
                Need(not any(order in ("thd", quantity_of(name)) for name in absent_phases), "It needs every phase."),
            )
