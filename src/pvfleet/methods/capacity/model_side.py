"""The model's hours that a test's target rests on (Swami et al. 4.1)."""

from datetime import date, timedelta

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.filters import data, sky
from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Ledger, Outcome, Scope
from pvfleet.methods.capacity.variables import with_spectral_factor, with_variables
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.filters import Missing
from pvfleet.schemas.tables.records import default_shade_threshold

_SAME_SEASON_DAYS = 61
"""A test warns that the model's window is out of season if most of its days lie more than this many days from the
test."""
_AT_TOP_SHARE = 0.997
"""A model's hour is at the top power if it has at least this share of the model's highest power."""
_MIN_HOURS_AT_TOP = 20
"""A model's top power counts as a clipping limit only if at least this many hours are at it without being marked as
limited."""
_MIN_IRRADIANCE_RATIO = 1.02
"""A model's top power counts as a clipping limit only if the highest irradiance of its hours exceeds the lowest by more
than this factor."""
_ROUNDING = 1e-9  # an hour exactly on the shade threshold is kept


def model_window(test: CapacityTest) -> tuple[str, str]:
    """The first and last day of the model's year that the target rests on, as "MM-DD".

    Without `start` and `end`, the window is centred on the test. The default window is lengthened to cover a test
    that is longer than it.
    """
    window = test.model_window
    if window.start and window.end:
        return window.start, window.end
    first, last = (bound.date() for bound in test.bounds)
    length = (last - first).days + 1
    days = window.days if "days" in window.model_fields_set else max(window.days, length)
    if days >= 365:
        return "01-01", "12-31"
    start = first - timedelta(days=(days - length) // 2)
    return f"{start:%m-%d}", f"{start + timedelta(days=days - 1):%m-%d}"


def in_window(test: CapacityTest) -> pl.Expr:
    """Whether a model's hour lies in the test's window, which may run across New Year."""
    first, last = (int(end.replace("-", "")) for end in model_window(test))
    day = pl.col("time").dt.month().cast(pl.Int16) * 100 + pl.col("time").dt.day()
    return (day >= first) & (day <= last) if first <= last else (day >= first) | (day <= last)


def is_out_of_season(test: CapacityTest) -> bool:
    """Whether most days of the model's window lie more than two months from the test.

    Source: ASTM E2939, 5.5, asks for the same season. The two months are pvfleet's reading of that.
    """
    year = pl.DataFrame({"time": pl.date_range(date(2001, 1, 1), date(2001, 12, 31), eager=True)})
    first, last = test.bounds
    apart = (pl.col("time").dt.ordinal_day() - (first + (last - first) / 2).timetuple().tm_yday).abs()
    median_days_apart = year.filter(in_window(test)).select(pl.min_horizontal(apart, 365 - apart).median()).item() or 0
    return bool(median_days_apart > _SAME_SEASON_DAYS + (last - first).days / 2)


def at_measuring_point(hours: pl.DataFrame, case: Case, at_inverter: bool) -> pl.DataFrame:
    """The model's hours, with `power` taken at the point at which the test measured it.

    That is the model's `inverter_power` if the test measured at the inverters and no `ac_losses_pct` converts it.
    """
    if not at_inverter or case.test.ac_losses_pct is not None:
        return hours
    has_inverter_power = pl.col("inverter_power").is_not_null()
    return hours.with_columns(
        power=pl.coalesce("inverter_power", "power"), at_inverter=pl.col("at_inverter") | has_inverter_power
    )


def filter_model(hours: pl.DataFrame, case: Case) -> Ledger:
    """The model's hours, each with the filter that dropped it.

    An hour is kept if it lies in the window, has the regression's variables, and is not shaded, limited or unavailable.
    The test's `irradiance` and `backtracking` filters apply as on the measured side. The band is applied later.
    """
    test, hours = case.test, case.model_hours(hours)
    ledger = Ledger(with_variables(with_spectral_factor(hours, case), case, measured=False))
    first, last = model_window(test)
    ledger.apply("window", Drop(~in_window(test), f"keeps {first} to {last}"))
    ledger.apply("missing", data.missing(Missing(), Scope(case, ledger)))
    for entry in test.filter_list:
        if entry.irradiance:
            ledger.apply("irradiance", data.irradiance(entry.irradiance, Scope(case, ledger)))
        if entry.backtracking:
            ledger.apply("backtracking", sky.backtracking(entry.backtracking, Scope(case, ledger)))
    ledger.apply("shade", _shaded(hours, test))
    ledger.apply("limited", _limited(hours))
    if ledger.kept["unavailable"].any():
        ledger.apply("unavailable", Drop(pl.col("unavailable"), "the model has the plant down, or under snow"))
    return ledger


def shade_threshold(hours: pl.DataFrame, test: CapacityTest) -> float:
    """The loss to shade above which a model's hour is dropped, in percent of the hour's irradiance.

    It is `shade_threshold_pct`, or by default 0. A loss that includes diffuse light is above 0 in every hour, so its
    default lies a little above the loss of the least shaded bright hours.
    """
    stated = test.shade_threshold_pct
    return as_float(hours.select(default_shade_threshold()).item()) if stated is None else stated


def _shaded(hours: pl.DataFrame, test: CapacityTest) -> Outcome:
    """Drops the model's hours whose `shade_pct` exceeds the threshold."""
    if not hours["shade_pct"].count():
        return CannotRun("the model has no column for shade, such as FShdBm or ShdBLss")
    threshold = shade_threshold(hours, test)
    detail = (
        f"shade takes over {in_digits(threshold, 3)} % of the irradiance" if threshold else "direct light is shaded"
    )
    return Drop(pl.col("shade_pct") > threshold + _ROUNDING, detail)


def _limited(hours: pl.DataFrame) -> Outcome:
    """Drops the model's hours in which an inverter or the grid limits power.

    An export may lack the column for a limit. The limit then shows only as many hours at the same top power under
    different irradiance, and those hours are dropped too.
    """
    declared = pl.col("limited").fill_null(False)
    at_top = pl.col("power") >= _AT_TOP_SHARE * pl.col("power").max()
    if hours.select((at_top & ~declared).sum()).item() >= _MIN_HOURS_AT_TOP and _irradiance_varies_at_top(hours):
        return Drop(
            declared | at_top,
            f"limited by the inverter or the grid, or at the top of {in_digits(as_float(hours['power'].max()), 6)} kW",
        )
    if not hours["limited"].count():
        return CannotRun("the model has neither IL_Pmax nor EGrdLim, and shows no clipping limit")
    return Drop(declared, "limited by the inverter or the grid")


def _irradiance_varies_at_top(hours: pl.DataFrame) -> bool:
    top = hours.filter(pl.col("power") >= _AT_TOP_SHARE * pl.col("power").max())
    return bool(top.select(pl.col("poa").max() > _MIN_IRRADIANCE_RATIO * pl.col("poa").min()).item())
