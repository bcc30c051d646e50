"""The monitoring class that a plant reaches, and its PR test: clauses 7.3 to 7.5 and 7.8.6 of the guidelines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from math import ceil

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.commissioning.checks import ALL, Check, pass_or_fail, sentences
from pvfleet.methods.commissioning.requirements import size_of
from pvfleet.methods.performance.ratio import figures
from pvfleet.methods.trends.basis import Basis
from pvfleet.schemas.base import HOUR, MINUTE, first_instant
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.monitoring import CLASS_UNCERTAINTY
from pvfleet.schemas.plant import Plant

_CLASSES = "ABC"  # from the best
_WANTED_CLASS = {"small": "C", "medium": "B", "large": "A"}
_ACCEPTED_CLASS = {"small": "C", "medium": "C", "large": "B"}
# Table 6: the classes that need a parameter. In lower case, an estimate will do.
_PARAMETERS = {
    "poa": "Abc", "ghi": "Ab", "t_module": "Ab", "t_ambient": "Abc", "wind": "Ab", "wind_direction": "A",
    "soiling_ratio": "A", "dc_voltage": "A", "dc_current": "A", "power_dc": "A",
    "ac_voltage": "AB", "ac_current": "AB", "power": "ABC", "power_factor": "AB",
}  # fmt: skip
_WEATHER = ("poa", "ghi", "t_module", "t_ambient", "wind")
_EDITION_2021 = 2021  # of IEC 61724-1
_MAX_NAMES_IN_NOTE = 30

_MAX_SAMPLING_S = {"A": 3, "B": MINUTE, "C": MINUTE}
"""Each monitoring class allows this sampling interval, in seconds (Table 5 of the Bahrain guidelines)."""
_MAX_RECORDING_S = {"A": MINUTE, "B": 15 * MINUTE, "C": HOUR}
"""Each monitoring class allows this recording interval, in seconds (Table 5 of the Bahrain guidelines)."""
_TWO_SENSORS_ABOVE_KW = 5000
"""A plant above this rating, in kW, needs two of each weather sensor (7.5.1 of the Bahrain guidelines)."""
_THREE_SENSORS_FROM_KW = 40_000
"""Class A of 2021 needs three of each weather sensor from this rating, in kW, and two below it."""
_FOUR_SENSORS_ABOVE_KW = 100_000
"""Class A of 2021 needs four of each weather sensor above this rating, in kW."""
_MORE_SENSORS_ABOVE_KW = 300_000
"""Class A of 2021 needs more than four of each weather sensor above this rating, in kW."""
_KW_PER_FURTHER_SENSOR = 200_000
"""Beyond four of each weather sensor, class A of 2021 needs one more for each further block of this size, in kW."""
_MAX_UNMEASURED_SOILING_PCT = 2
"""Class A must measure soiling if the expected loss is above this, in percent (Table 6 of the Bahrain guidelines)."""
_MAX_PYRANOMETER_AGE_DAYS = {"A": 366, "B": 731}
"""Each monitoring class allows this many days since a pyranometer's calibration (Annex B of the Bahrain guidelines)."""
_MAX_PYRANOMETER_AGE_2021_DAYS = {"A": 731}
"""Class A of 2021 allows this many days since a pyranometer's calibration."""
_MAX_THERMOMETER_AGE_DAYS = {"A": 731}
"""Class A allows this many days since a thermometer's calibration (Annex B of the Bahrain guidelines)."""
_MAX_DC_POWER_UNCERTAINTY_PCT = {"A": 2.0}
"""Class A allows this uncertainty of DC power, in percent (Table 7 of the Bahrain guidelines)."""

_MAX_CALIBRATION_AGE_DAYS = {
    "poa": _MAX_PYRANOMETER_AGE_DAYS,
    "t_module": _MAX_THERMOMETER_AGE_DAYS,
    "t_ambient": _MAX_THERMOMETER_AGE_DAYS,
}
_INVERTER_UNCERTAINTY = {
    "inverter_power": {name: CLASS_UNCERTAINTY[name]["inverter_power"] for name in "AB"},
    "inverter_dc_power": _MAX_DC_POWER_UNCERTAINTY_PCT,
    "power_dc": _MAX_DC_POWER_UNCERTAINTY_PCT,
}


@dataclass(frozen=True)
class _Requirement:
    """One thing that monitoring classes ask for, and how the plant stands on it."""

    item: str
    met: dict[str, bool | None]
    """Whether it is met, for each class that asks for it. None where the plant file does not say."""
    limits: dict[str, str]
    """What each of those classes asks for, in words."""
    value: float | None = None
    unit: str | None = None
    way_out: str | None = None


def _at_most(item: str, value: float | None, unit: str, limits: Mapping[str, float], key: str) -> _Requirement:
    """The requirement that a value stays within each class's limit. `key` is where the plant file would state it."""
    met = {name: None if value is None else value <= limit for name, limit in limits.items()}
    texts = {name: f"≤ {limit:g} {unit}" for name, limit in limits.items()}
    return _Requirement(item, met, texts, value, unit, f"State {key}." if value is None else None)


def _sensors_needed(plant: Plant, monitoring_class: str) -> int:
    """How many of each kind of weather sensor this class needs.

    Source: 7.5.1 of the guidelines. For class A of 2021, the counts that makers' notes on that edition give.
    """
    kw = plant.system.rating_kw or 0
    if (plant.monitoring.edition, monitoring_class) != (_EDITION_2021, "A"):
        return 2 if kw > _TWO_SENSORS_ABOVE_KW else 1
    if kw < _THREE_SENSORS_FROM_KW:
        return 2
    if kw <= _FOUR_SENSORS_ABOVE_KW:
        return 3
    return 4 + max(ceil((kw - _MORE_SENSORS_ABOVE_KW) / _KW_PER_FURTHER_SENSOR), 0)


def _parameters(plant: Plant, sensors: Sequence[str]) -> Iterator[_Requirement]:
    """For each parameter, whether enough sensors on site measure it, or an estimate serves where a class allows one.

    Satellite data counts as an estimate. So does in-plane irradiance that can be had from `ghi`, and module temperature
    that can be had from `t_ambient`.
    Source: Table 6 of the Bahrain guidelines.
    """
    settings = plant.commissioning
    assert settings
    remote = {name for source in plant.scada if source.satellite for name in source.declared}
    on_site = {name for source in plant.scada if not source.satellite for name in source.declared}
    measured = (plant.channels - (remote - on_site)) | set(settings.also_logged)
    measured |= {"power_dc"} if "inverter_dc_power" in measured else set()
    if plant.soiling_station or settings.soiling_loss_pct <= _MAX_UNMEASURED_SOILING_PCT:
        measured |= {"soiling_ratio"}
    estimated = remote | set(settings.estimated) | ({"poa"} if "ghi" in plant.channels else set())
    estimated |= {"t_module"} if "t_ambient" in plant.channels else set()
    for name, classes in _PARAMETERS.items():
        count = len(sensors_in(sensors, name)) if name in _WEATHER and name not in settings.also_logged else None
        has_estimate = (name in estimated and name not in measured) or name in settings.estimated
        met: dict[str, bool | None] = {}
        limits = {}
        for letter in classes:
            monitoring_class, allows_estimate = letter.upper(), letter.islower()
            needed = _sensors_needed(plant, monitoring_class)
            has_sensors = name in measured and (count is None or count >= needed)
            met[monitoring_class] = has_sensors or (allows_estimate and has_estimate)
            wanted = f"{needed} sensor(s)" if name in _WEATHER else "measured"
            limits[monitoring_class] = wanted + " or an estimate" * allows_estimate
        way_out = None if name in measured else "If it is logged or estimated, list it under also_logged or estimated."
        yield _Requirement(name, met, limits, count if name in measured else None, "sensors", way_out)


def _instruments(plant: Plant, sensors: Sequence[str], first: date, last: date) -> Iterator[_Requirement]:
    """For each channel that is measured on site, the requirements on its uncertainty and on its calibration.

    The worst of its instruments counts, and all of them must be stated. Each must have been calibrated by the test's
    `first` day, and not too long before its `last`. The inverters' meters need no calibration.
    """
    for channel in ("poa", "ghi", "t_module", "t_ambient", "wind", "power", "energy", *_INVERTER_UNCERTAINTY):
        instruments = {name_of(sensor): plant.monitoring.instrument(sensor) for sensor in sensors_in(sensors, channel)}
        if not instruments or any(source.satellite and channel in source.declared for source in plant.scada):
            continue
        kind = {"ghi": "poa", "energy": "power"}.get(channel, channel)
        limits = _INVERTER_UNCERTAINTY.get(channel) or {
            name: CLASS_UNCERTAINTY[name][kind] for name in (_CLASSES if kind == "power" else "AB")
        }
        stated = [each.uncertainty for each in instruments.values() if each.uncertainty is not None]
        unit = {"t_module": "°C", "t_ambient": "°C", "wind": "m/s"}.get(channel, "%")
        worst = max(stated) if len(stated) == len(instruments) else None
        yield _at_most(f"{channel} uncertainty", worst, unit, limits, "its uncertainty under monitoring.instruments")
        dates = [first_instant(each.calibrated).date() for each in instruments.values() if each.calibrated]
        if channel in _INVERTER_UNCERTAINTY:
            continue
        max_ages = _MAX_CALIBRATION_AGE_DAYS.get(kind, {}) | (
            _MAX_PYRANOMETER_AGE_2021_DAYS if (kind, plant.monitoring.edition) == ("poa", _EDITION_2021) else {}
        )
        age = (last - min(dates)).days if len(dates) == len(instruments) else None
        met = {c: None if age is None else max(dates) <= first and age <= max_ages.get(c, age) for c in _CLASSES}
        texts = {
            c: "before the test" + (f", ≤ {max_ages[c]} days old at its end" if c in max_ages else "") for c in _CLASSES
        }
        way_out = "State when it was calibrated under monitoring.instruments." if age is None else None
        yield _Requirement(f"{channel} calibration", met, texts, age, "days old", way_out)


def class_checks(
    plant: Plant, sensors: Sequence[str], recording_seconds: int | None, last_day: date
) -> Iterator[Check]:
    """A `monitoring` check for each requirement of the lowest accepted class, and then the `monitoring_class` check.

    That passes if all those requirements are met, and fails if one is not. It is missing if the plant file leaves one
    unstated. Calibrations are judged at the PR test, or without one on the `last_day` with data.
    Source: 7.3 to 7.5 of the Bahrain guidelines, which follow IEC 61724-1.
    """
    settings = plant.commissioning
    assert settings
    first, last = (moment.date() for moment in settings.pr_test.bounds) if settings.pr_test else (last_day, last_day)
    requirements = [
        _at_most(
            "sampling interval",
            plant.monitoring.sampling_interval,
            "s",
            _MAX_SAMPLING_S,
            "monitoring.sampling_interval",
        ),
        _at_most("recording interval", recording_seconds, "s", _MAX_RECORDING_S, "a pr_test within the data"),
        *_parameters(plant, sensors),
        *_instruments(plant, sensors, first, last),
    ]
    classes = "AB" if plant.monitoring.edition == _EDITION_2021 else _CLASSES
    # An edition without class C asks for B in its place.
    accepted, wanted = (
        min(settings.required_class or by_size[size_of(plant)], classes[-1])
        for by_size in (_ACCEPTED_CLASS, _WANTED_CLASS)
    )
    for need in (need for need in requirements if accepted in need.met):
        met = need.met[accepted]
        verdict, limit = "missing" if met is None else pass_or_fail(met), f"class {accepted}: {need.limits[accepted]}"
        yield Check("monitoring", need.item, verdict, need.value, need.unit, limit, None if met else need.way_out)
    lacking = {name: [need.item for need in requirements if not need.met.get(name, True)] for name in classes}
    reached = next((name for name in classes if not lacking[name]), None)
    falls_short = any(need.met.get(accepted) is False for need in requirements)
    verdict = "pass" if not lacking[accepted] else "fail" if falls_short else "missing"
    note = sentences(
        f"It reaches class {reached}." if reached else "It is not shown to reach any class.",
        *(
            f"For {c} it lacks: {listed(lacking[c], _MAX_NAMES_IN_NOTE)}."
            for c in dict.fromkeys((accepted, wanted))
            if lacking[c]
        ),
    )
    limit = f"class {wanted}" + (f"; {accepted} is accepted" if accepted != wanted else "")
    limit += ", of IEC 61724-1:2021" * (plant.monitoring.edition == _EDITION_2021)
    yield Check("monitoring_class", ALL, verdict, limit_text=limit, note=note)


def pr_checks(days: pl.DataFrame, basis: Basis, plant: Plant) -> Iterator[Check]:
    """The checks of the PR test's length in days, and of its valid data in percent of daylight.

    `days` is `daily_sums`. The performance ratios only inform, since the guidelines set no limit on them.
    Source: 7.8.6 of the Bahrain guidelines. `figures` has the equations.
    """
    settings = plant.commissioning
    assert settings and settings.pr_test
    first, last = (moment.date() for moment in settings.pr_test.bounds)
    calendar = pl.DataFrame({"day": pl.date_range(first, last, eager=True)}).join(days, on="day", how="left")
    period = calendar.with_columns(period_start=first, period_end=last + timedelta(days=1))
    result = figures(period, plant, basis).row(0, named=True)
    if result["pr"] is None:
        yield Check("pr_test", ALL, "missing", note=f"There is no PR from {first} to {last}. {result['reason']}")
        return
    if (size := size_of(plant)) == "small":
        yield Check("pr_test", "valid data", "pass", limit_text="one valid measurement")
    else:
        least_days, least_pct = (
            limit[size == "large"] for limit in (settings.limits.pr_days, settings.limits.pr_valid_pct)
        )
        valid = 100 * result["daylight_coverage"]
        yield Check(
            "pr_test",
            "duration",
            pass_or_fail(calendar.height >= least_days),
            calendar.height,
            "days",
            f"≥ {least_days} days",
        )
        yield Check(
            "pr_test",
            "valid data",
            pass_or_fail(round(valid, 9) >= least_pct),
            valid,
            "% of daylight",
            f"≥ {least_pct:g} %",
        )
    if result["irradiance_source"] == "clear_sky":
        yield Check("pr_test", "irradiance", "invalid", note="Irradiance is not measured.")
    for item, name in (("PR", "pr"), ("PR at 25 °C", "pr_stc"), ("PR at the annual temperature", "pr_annual_eq")):
        if result[name] is not None:
            yield Check("pr_test", item, "info", 100 * result[name], "%", note=f"From {first} to {last}.")
    if result["pr_stc"]:
        factor = result["pr"] / result["pr_stc"]
        yield Check("pr_test", "temperature correction factor", "info", factor, note="Weighted by irradiation.")
