"""Filters on the quality of the measurement."""

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import listed
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.methods.capacity.regression import NoResultError, fit_power
from pvfleet.methods.capacity.variables import channels_used, required_variables
from pvfleet.methods.quality.combine import redundant_groups
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.filters import (
    Irradiance,
    Missing,
    Residuals,
    RollingStability,
    SensorDisagreement,
    SensorFault,
    Stability,
    WorkingSensors,
)

_MIN_RESIDUAL_SHARE = 1e-4
"""The `residuals` filter never drops a record that lies within this share of mean power from the fit. Rounding noise in
a perfect fit is no outlier."""


def missing(settings: Missing, scope: Scope) -> Outcome:
    """Drops a record that lacks a variable of the test's equation, or one of the further `channels`."""
    is_measured = "section" not in scope.records.columns  # only a model's hours have that column
    wanted = required_variables(scope.case, has_wind=scope.kept["wind"].count() > 0, measured=is_measured)
    wanted = list(dict.fromkeys([*wanted, *settings.channels]))
    absent = {name: scope.kept[name].null_count() for name in wanted}
    if absent["power"] == absent["irradiance"]:  # measured means are taken over the moments that have both
        del absent["irradiance"]
        absent = {"power or irradiance": absent.pop("power"), **absent}
    gaps = [f"{name} {count}" for name, count in absent.items() if count]
    detail = f"needs {', '.join(wanted)}" + (f"; absent: {listed(gaps)}" if gaps else "")
    return Drop(pl.any_horizontal(pl.col(wanted).is_null()), detail)


def irradiance(settings: Irradiance, scope: Scope) -> Outcome:
    """Drops a record whose irradiance, in W/m², is below `min` or above `max`."""
    if settings.max is None:
        return Drop(pl.col("irradiance") < settings.min, f"keeps {settings.min:g} W/m² and above")
    within = pl.col("irradiance").is_between(settings.min, settings.max)
    return Drop(~within, f"keeps {settings.min:g} to {settings.max:g} W/m²")


def stability(settings: Stability, scope: Scope) -> Outcome:
    """Drops a record if σ / |mean| of irradiance or power within its interval exceeds the limit, in percent.

    Source: IEC TS 61724-2, Table 1.
    """
    if scope.kept.height and not scope.kept["irradiance_sd"].count():
        return CannotRun("the data is no finer than the test interval")
    limits = {
        name: pct for name, pct in (("irradiance", settings.irradiance_pct), ("power", settings.power_pct)) if pct
    }
    unstable = [pl.col(f"{name}_sd") > pct / 100 * pl.col(name).abs() for name, pct in limits.items()]
    detail = " or ".join(f"{name} varies by over {pct:g} %" for name, pct in limits.items())
    return Drop(pl.any_horizontal(False, *unstable), f"{detail} within the interval")


def rolling_stability(settings: RollingStability, scope: Scope) -> Outcome:
    """Drops a record if the records around it vary by more than the limit, in percent of their mean.

    The window has the records that start within half its length of this one, whether they were kept or not. Their
    spread is a standard deviation or a range. A record that is alone in its window is dropped too.
    """
    if scope.records.is_empty() or settings.window < 2 * (step := scope.records["seconds"][0]):
        return CannotRun("its window needs at least two records")
    # Of an even number of records, one more lies before than after.
    period, ahead = settings.window // step * step, (settings.window // step - 1) // 2 * step
    limits = {
        name: pct for name, pct in (("irradiance", settings.irradiance_pct), ("power", settings.power_pct)) if pct
    }
    rules = []
    for name, pct in limits.items():
        value = pl.col(name)
        spread = value.std() if settings.measure == "deviation" else value.max() - value.min()
        rules.append((spread > pct / 100 * value.mean().abs()) | (value.count() < 2))
    windows = scope.records.rolling("time", period=f"{period}s", offset=f"{ahead - period}s")
    times = windows.agg(unstable=pl.any_horizontal(False, *rules)).filter("unstable")["time"]
    detail = " or ".join(f"the {settings.measure} of {name} is over {pct:g} %" for name, pct in limits.items())
    return Drop(pl.col("time").is_in(times.implode()), f"{detail} within {period / MINUTE:g} minutes")


def sensor_fault(settings: SensorFault, scope: Scope) -> Outcome:
    """Drops every record of a day that has one of the `sensor_faults`."""
    faults = sensor_faults(scope.case)
    details = [
        f"{what} ({days} day(s))"
        for name, what in faults.items()
        if (days := scope.kept.filter(name)["day"].n_unique())
    ]
    return Drop(
        pl.any_horizontal(list(faults)), "; ".join(details) or "no day has a known fault of a sensor or a clock"
    )


def sensor_faults(case: Case) -> dict[str, str]:
    """The records' columns that mark a day with a fault of a sensor, the trackers or a clock, and what each means.

    A loose module sensor counts only if the test uses module temperature.
    """
    faults = {
        "covered": "a pyranometer is covered or has failed",
        "stalled": "the trackers stand still",
        "shifted": "the clocks of power and irradiance differ, which time.shifts can declare",
    }
    return faults | ({"detached": "a module sensor is loose"} if "t_module" in channels_used(case) else {})


def working_sensors(settings: WorkingSensors, scope: Scope) -> Outcome:
    """Drops a record in which fewer sensors of a channel have a reading than the settings ask for."""
    least = {channel: count for channel, count in settings if count}
    too_few = (
        pl.sum_horizontal(0, *(pl.col(s).is_not_null() for s in sensors_in(scope.records.columns, channel))) < count
        for channel, count in least.items()
    )
    return Drop(
        pl.any_horizontal(too_few), "needs " + ", ".join(f"{n} {channel} sensor(s)" for channel, n in least.items())
    )


def sensor_disagreement(settings: SensorDisagreement, scope: Scope) -> Outcome:
    """Drops a record if the highest and the lowest of a group of redundant sensors are too far apart.

    The limit is in percent of their mean for pyranometers, and in °C for air sensors.
    """
    rules = []
    for channel, limit, unit in (("poa", settings.irradiance_pct, "%"), ("t_ambient", settings.t_ambient_c, "°C")):
        for sensors in redundant_groups(scope.records.columns, channel, scope.plant) if limit else ():
            spread = pl.max_horizontal(sensors) - pl.min_horizontal(sensors)
            allowed = (limit or 0) / 100 * pl.mean_horizontal(sensors) if unit == "%" else pl.lit(limit)
            rules.append(Drop(spread > allowed, f"{channel} sensors are over {limit:g} {unit} apart"))
    if not rules:
        return CannotRun("no channel has a second sensor")
    return Drop(
        pl.any_horizontal(rule.where for rule in rules), " or ".join(dict.fromkeys(rule.detail for rule in rules))
    )


def residuals(settings: Residuals, scope: Scope) -> Outcome:
    """Drops a record that lies more than `sigma` standard errors from a first regression.

    That regression is fitted once, to the records that the earlier filters left.
    """
    try:
        fit = fit_power(scope.kept, scope.test.wind_term, scope.test.regression.custom_terms)
    except NoResultError as error:
        return CannotRun(str(error).rstrip("."))
    limit = max(settings.sigma * fit.regression_error, _MIN_RESIDUAL_SHARE) * scope.kept["response"].to_numpy().mean()
    outliers = scope.kept["time"].filter(pl.Series(abs(fit.residuals) > limit))
    detail = f"over {settings.sigma:g} standard errors ({in_digits(limit, 4)} kW) from a first regression"
    return Drop(pl.col("time").is_in(outliers.implode()), detail)
