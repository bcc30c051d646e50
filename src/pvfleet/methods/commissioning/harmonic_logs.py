"""A power analyser's files as one log of ten-minute values, and what that log lacks.

A column is named for its quantity and, if it has one, its phase: `h5` is the fifth order, and `thd_l2` is the total
harmonic distortion of the second phase. `time` is in seconds.
"""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError, listed
from pvfleet.methods.commissioning.checks import Check, Need
from pvfleet.schemas.base import DAY, MINUTE
from pvfleet.schemas.commissioning import VoltageLog

_INTERVAL_S = 10 * MINUTE  # 8.2 of the Bahrain guidelines
_MIN_INTERVAL_RATIO = 0.9
"""Harmonics that are logged more often than this multiple of ten minutes are averaged to ten minutes."""
_MAX_INTERVAL_RATIO = 1.1
"""A log of harmonics is invalid if its values are further apart than this multiple of ten minutes."""
_MIN_HIGHEST_HARMONIC_PCT = 0.25
"""A log of harmonics cannot pass unless each phase has a value above this, in percent. No real log stays below it in
every order, but a dead input or a log of fractions does."""
_REPEATED_BY_DAYLIGHT_SAVING_S = 3600
_READING = r"(thd|h\d+|voltage)(_l\d)?"
_PHASE_IN_NAME = r"(?i)(?:\b|_)(?:l|ph(?:ase)?[ _-]?)([123abc])(?:\b|_)"
_AFTER_EVERY_ORDER = 1000  # sorts THD last
_MAX_NAMES_IN_NOTE = 30


def quantity_of(column: str) -> str:
    """`h5` for the column `h5_l1`."""
    return column.partition("_")[0]


def phase_of(column: str) -> str:
    """`l1` for the column `h5_l1`, and an empty string for a column without a phase."""
    return column.partition("_")[2]


def as_one_log(log: pl.DataFrame) -> pl.DataFrame:
    """The log with one row for each time, and with the phases side by side in columns such as `h5_l1`.

    Each phase may come in separate rows, told apart by a column `phase`, or in a file or sheet named for it.
    """
    if "phase" in log.columns and log["phase"].str.contains(r"(?i)^(l|ph(ase)? ?)?[123abc]n?$").any():
        phase = pl.col("phase").forward_fill().str.extract(r"(?i)^(?:l|ph(?:ase)? ?)?([123abc])n?$")
        log = log.filter(phase.is_not_null())  # the neutral has no limit
    elif log["file"].n_unique() > 1:
        phase = pl.col("file").str.extract(_PHASE_IN_NAME)
    else:
        return log
    log = log.with_columns(phase=phase.str.to_lowercase().replace(["a", "b", "c"], ["1", "2", "3"]))
    parts_by_columns: dict[tuple[str, ...], list[pl.DataFrame]] = {}
    for (_, phase_number), rows in log.group_by("file", "phase", maintain_order=True):
        readings = [name for name in rows.columns if re.fullmatch(_READING, name) and rows[name].count()]
        renamed = {old: f"{old}_l{phase_number}" if phase_number and "_" not in old else old for old in readings}
        others = [name for name in ("line", "time", "power") if name in rows.columns]
        part = rows.select(*others, **{new: old for old, new in renamed.items()})
        parts_by_columns.setdefault(tuple(renamed.values()), []).append(part)
    # Numbering the repeats of a time keeps the hour that daylight saving repeats as two hours.
    numbered = (
        pl.concat(parts).with_columns(turn=pl.int_range(pl.len()).over("time")) for parts in parts_by_columns.values()
    )
    all_phases = pl.concat(numbered, how="diagonal_relaxed")
    return all_phases.group_by("time", "turn", maintain_order=True).agg(pl.all().drop_nulls().first())


def in_percent(log: pl.DataFrame, settings: VoltageLog) -> pl.DataFrame:
    """The log with the orders that it gives in volts converted to percent of the fundamental, `h1`.

    Without a fundamental in volts, the phase's voltage is taken, which is nearly the same.
    """

    def is_in_volts(name: str) -> pl.Expr:
        otherwise = pl.lit(settings.orders_in == "volts" and not name.startswith("thd"))
        return pl.col(f"{name}_in_volts").fill_null(otherwise) if f"{name}_in_volts" in log.columns else otherwise

    def converted(name: str) -> pl.Expr:
        phase_suffix = name.removeprefix(quantity_of(name))
        fundamental, voltage = f"h1{phase_suffix}", f"voltage{phase_suffix}"
        bases = [pl.when(is_in_volts(fundamental)).then(fundamental)] if fundamental in log.columns else []
        base = pl.coalesce(*bases, *(n for n in (voltage, "voltage") if n in log.columns), pl.lit(None, pl.Float64))
        return pl.when(is_in_volts(name)).then(100 * pl.col(name) / pl.when(base > 0).then(base)).otherwise(name)

    return log.with_columns(converted(name).alias(name) for name in harmonic_columns(log))


def _by_order(name: str) -> tuple[int, str]:
    return int(match[1]) if (match := re.match(r"h(\d+)", name)) else _AFTER_EVERY_ORDER, name


def harmonic_columns(log: pl.DataFrame) -> list[str]:
    """The columns of the orders from 2 up, and then those of THD. A log with none or with a negative one is refused."""
    names = sorted((name for name in log.columns if re.fullmatch(r"(?!h1(_|$))(thd|h\d+)(_l\d)?", name)), key=_by_order)
    if not names:
        raise InputError("it has no column for a harmonic. Name them h2, h3, ... and thd, or h5_l1 for one phase.")
    if (negative := log.filter(pl.any_horizontal(pl.col(names) < 0))).height:
        raise InputError(f"line {negative['line'][0]} has a harmonic below zero. List that code under missing_values.")
    return names


def ten_minutes(
    log: pl.DataFrame, columns: list[str], days: int, min_recorded_pct: float
) -> tuple[pl.DataFrame, str | None]:
    """The ten-minute values of these columns, and the reason if they are too few to judge.

    They must span `days`, and hold `min_recorded_pct` of the intervals in that many days. Finer values are averaged:
    power by its arithmetic mean, and all else by its root mean square, as an analyser does.
    """
    log = log.drop_nulls("time").unique(["time", *columns], maintain_order=True).sort("time", maintain_order=True)
    steps = log["time"].diff().filter(log["time"].diff() > 0)
    step = float(steps.median()) if len(steps) else _INTERVAL_S  # type: ignore[arg-type]
    repeated = log.filter(~pl.col("time").is_first_distinct())
    if repeated.height * step > _REPEATED_BY_DAYLIGHT_SAVING_S:
        raise InputError(
            f"line {repeated['line'][0]} repeats a time with other values. Give each phase its own columns."
        )
    if step < _MIN_INTERVAL_RATIO * _INTERVAL_S:
        means = (pl.col(c).mean() if c == "power" else pl.col(c).pow(2).mean().sqrt() for c in columns)
        interval_start = (pl.col("time") - pl.col("time").min()) // _INTERVAL_S * _INTERVAL_S
        log = log.group_by(interval_start, maintain_order=True).agg(means)
    span = log.select(pl.col("time").max() - pl.col("time").min()).item() or 0
    if step > _MAX_INTERVAL_RATIO * _INTERVAL_S:
        return log, f"The values are {step / MINUTE:g} minutes apart, and must be 10."
    is_too_short = span + _MAX_INTERVAL_RATIO * _INTERVAL_S < days * DAY
    if is_too_short or 100 * log.height * _INTERVAL_S < min_recorded_pct * days * DAY:
        return log, f"It holds {log.height} ten-minute values, and {days} days are {days * DAY // _INTERVAL_S}."
    return log, None


def label(column: str) -> str:
    """`h5 L1` for the column `h5_l1`."""
    return column.replace("_l", " L")


def absent_phases(names: Sequence[str], phases: int) -> list[str]:
    """The columns that the log needs to have every one of its `phases`, for each quantity that labels its phases."""
    labelled = [name.partition("_") for name in names if "_" in name]
    wanted = sorted({phase for *_, phase in labelled})
    wanted += [f"l{n}" for n in (1, 2, 3) if f"l{n}" not in wanted][: max(phases - len(wanted), 0)]
    kinds = dict.fromkeys(kind for kind, *_ in labelled)
    return [f"{kind}_{phase}" for kind in kinds for phase in wanted if f"{kind}_{phase}" not in names]


def absence_checks(test: str, verdict: str, orders: Sequence[str], phases: Sequence[str]) -> Iterator[Check]:
    """One check with this verdict that names the absent `orders`, and one that names the absent `phases`."""
    for item, absent in (("other orders", sorted(orders, key=_by_order)), ("other phases", map(label, phases))):
        if text := listed(absent, _MAX_NAMES_IN_NOTE):
            yield Check(test, item, verdict, note=f"Not in the log: {text}.")


def needs_live_phases(log: pl.DataFrame, names: Sequence[str]) -> Need:
    """The need that each phase has some value high enough to be a percentage from a live input.

    Only a phase with THD or the fifth or seventh order is looked at, since other orders may rightly be near zero.
    """
    phases = {phase_of(name) for name in names if quantity_of(name) in ("thd", "h5", "h7")}
    by_phase = ([name for name in names if phase_of(name) == phase] for phase in phases)
    highest = min(
        (log.select(pl.max_horizontal(pl.lit(0.0), pl.max(*columns))).item() for columns in by_phase), default=100
    )
    note = (
        f"A phase has no value above {in_digits(highest, 2)} %. Its input may be dead, or the values may be fractions."
    )
    return Need(highest > _MIN_HIGHEST_HARMONIC_PCT, note)
