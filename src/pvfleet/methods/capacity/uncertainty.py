"""The uncertainty budget of a measured capacity (IEC TS 61724-2, 6.5). The target has none."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.estimates import CapacityEstimate
from pvfleet.methods.capacity.regression import MIN_JACKKNIFE_DAYS, Conditions, NoResultError, fit_power
from pvfleet.methods.capacity.sky_mix import SKY_MIX_ALLOWANCE_PCT
from pvfleet.methods.capacity.variables import with_variables
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.quality.combine import redundant_groups, sensors_behind
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, DEFAULT_WIND_M_S
from pvfleet.schemas.channels import channel_of, name_of, sensors_in
from pvfleet.schemas.monitoring import CLASS_UNCERTAINTY
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.capacity import SKY_MIX

# Channel: its line, its key under `uncertainty`, and its unit.
_INSTRUMENTS = {
    "poa": ("irradiance", "irradiance_pct", "%"),
    "poa_rear": ("rear irradiance", "rear_irradiance_pct", "%"),
    "power": ("power", "power_pct", "%"),
    "t_ambient": ("air temperature", "t_ambient_c", "°C"),
    "t_module": ("module temperature", "t_module_c", "°C"),
    "wind": ("wind", "wind_m_s", "m/s"),
}
_SPATIAL_ALLOWANCE_PCT = 0.5
"""The uncertainty from the spatial spread of irradiance is taken as this, in percent, with one pyranometer or before
the test."""
_MIN_PYRANOMETER_COVERAGE = 0.5
"""A pyranometer enters the spatial spread only if it has a reading in more than this share of the kept records."""
_LINEARITY_ALLOWANCE_PCT = 0.3
"""The uncertainty from linearity is taken as this, in percent, before the test or if the records cannot show it."""
_LINEARITY_BAND_SHARE = 0.2
"""An IEC test's uncertainty from linearity is the change in capacity if only records within this share of the reference
irradiance are kept (IEC TS 61724-2, 6.5)."""
SATELLITE_PCT = 8.0
"""Satellite irradiance has at least this uncertainty, in percent. It is no better than a class B pyranometer."""
_PLANNED_IRRADIANCE_W_M2 = 800.0
"""The planned uncertainty budget is for this irradiance, in W/m², unless the test states one."""
_NOMINAL_REAR_SHARE = 0.1
"""Sensitivities that do not come from the records take rear irradiance as this share of front irradiance."""
_NUDGE = 0.01  # the step of a numerical derivative, in the instrument's unit
_MIN_SLOPE = 1e-7  # in percent of the capacity per unit; a smaller slope is rounding noise


@dataclass(frozen=True)
class _Source:
    """A source of uncertainty, with its U95 in its `unit`."""

    name: str
    u95: float
    unit: str
    acts_on: str
    """The channel whose sensitivity it takes, or "capacity"."""
    basis: str
    kind: str = "systematic"


@dataclass(frozen=True)
class Line:
    """A line of an uncertainty budget. `u95` is in `unit`, and `sensitivity` in kW of capacity per `unit`.

    The sensitivity has a sign: a pyranometer that reads higher gives a lower capacity.
    """

    source: str
    kind: str
    u95: float
    unit: str
    sensitivity: float | None
    u95_kw: float | None
    u95_pct: float
    basis: str


def instrument_share(plant: Plant) -> float:
    """What the pyranometers and the meter of the plant's class add to U95, as a share of the capacity."""
    limits = CLASS_UNCERTAINTY[plant.monitoring.accuracy_class]
    return float(np.hypot(limits["poa"], limits["power"])) / 100


def combined_u95(budget: pl.DataFrame, column: str = "u95_kw") -> float | None:
    """U95 = √(Σ U_i²), in the column's unit, for sources that are independent.

    Source: IEC TS 61724-2, 6.5.
    """
    return float((budget[column] ** 2).sum()) ** 0.5 if budget[column].count() else None


def _instrument(case: Case, channel: str, all_sensors: list[str]) -> _Source:
    """The U95 of a channel's instruments.

    The test's key under `uncertainty` wins over an instrument's figure under `monitoring`, and that over the figure of
    the monitoring class. Redundant sensors share their error, so their U95 are averaged. With `independent_sensors`,
    the U95 of the mean of n is √(Σ U_i²) / n.
    """
    sensors, inverters = (
        sensors_behind(all_sensors, channel),
        list(map(name_of, sensors_in(all_sensors, "inverter_power"))),
    )
    name, key, unit = _INSTRUMENTS[channel]
    settings, monitoring = case.test.uncertainty, case.plant.monitoring
    if (agreed := getattr(settings, key)) is not None:
        return _Source(name, agreed, unit, channel, "the test's settings")
    stated = [monitoring.instrument(sensor).uncertainty for sensor in sensors] or [None]
    by_class = CLASS_UNCERTAINTY[monitoring.accuracy_class]
    is_inverter = channel == "power" and any(name_of(sensor) in inverters for sensor in sensors)
    each = np.array([by_class["inverter_power" if is_inverter else channel] if v is None else v for v in stated])
    basis = monitoring.class_label if None in stated else "each instrument's own"
    if channel == "poa" and None in stated and irradiance_source(case.plant) == "satellite":
        return _Source(name, max(SATELLITE_PCT, by_class["poa"]), unit, channel, "allowance for satellite data")
    if settings.independent_sensors and len(each) > 1:
        return _Source(
            name, float(np.linalg.norm(each)) / len(each), unit, channel, f"{basis}, {len(each)} independent"
        )
    return _Source(name, float(each.mean()), unit, channel, basis)


def _sources(case: Case, sensors: list[str], spatial: tuple[float, str], linearity: tuple[float, str]) -> list[_Source]:
    """The systematic sources of uncertainty: the instruments, and the allowances under the test's `uncertainty`.

    `spatial` and `linearity` are each a U95 in percent and its basis. They serve unless the test states a figure.
    """
    settings, test = case.test.uncertainty, case.test
    channels = [channel for channel in _INSTRUMENTS if channel in case.plant.channels or channel in ("poa", "power")]
    agreed = "allowance"
    uses_sensor = test.power_model.temperature == "measured" if test.is_iec else "t_module" in case.plant.channels
    models_temperature = not uses_sensor and (test.is_iec or test.regression.correct_to_c is not None)
    spatial = spatial if settings.spatial_pct is None else (settings.spatial_pct, agreed)
    linearity = linearity if settings.linearity_pct is None else (settings.linearity_pct, agreed)
    return [
        *(_instrument(case, channel, case.sensors_used(sensors)) for channel in channels),
        _Source("spatial spread", spatial[0], "%", "poa", spatial[1]),
        _Source("data acquisition", settings.acquisition_pct, "%", "poa", agreed),
        _Source("soiling", settings.soiling_pct, "%", "capacity", agreed),
        _Source("alignment", settings.alignment_pct, "%", "poa", agreed),
        _Source(
            "temperature model",
            settings.temperature_model_c * models_temperature,
            "°C",
            "t_ambient",
            agreed if models_temperature else "none is used",
        ),
        _Source("linearity", linearity[0], "%", "capacity", linearity[1]),
    ]


def _lines(sources: list[_Source], slopes: dict[str, float], capacity: float | None) -> list[Line]:
    """The budget's lines: each source's U95 times the slope of the channel that it acts on.

    `slopes` are in percent of the capacity per unit. An instrument that the result does not depend on has no line.
    Without a `capacity` in kW, the lines have only percentages.
    """
    kw_per_percent = None if capacity is None else capacity / 100
    return [
        Line(
            source=source.name,
            kind=source.kind,
            u95=source.u95,
            unit=source.unit,
            sensitivity=kw_per_percent and slope * kw_per_percent,
            u95_kw=kw_per_percent and abs(source.u95 * slope * kw_per_percent),
            u95_pct=abs(source.u95 * slope),
            basis=source.basis,
        )
        for source in sources
        if abs(slope := slopes.get(source.acts_on, 0.0)) > _MIN_SLOPE or source.name == "temperature model"
    ]


def measured_budget(
    kept: pl.DataFrame,
    at: Conditions,
    case: Case,
    sensors: list[str],
    estimate: Callable[[pl.DataFrame], CapacityEstimate],
    sky_mix_pct: float | None,
) -> list[Line]:
    """A line for each source of uncertainty in the measured capacity C.

    U_i = |∂C/∂x_i|·U95(x_i), in kW. Each sensitivity is found by moving that channel's readings both ways and working
    the capacity out again by `estimate`. With a column of expected power, the nameplate model's sensitivities are
    taken instead. `kept` are the records in the fit, and `at` the reporting conditions. `sky_mix_pct` adds the line
    for the mix of skies.
    Source: IEC TS 61724-2, 6.5.
    """
    result = estimate(kept)

    def slope(channel: str) -> float:
        _, _, unit = _INSTRUMENTS[channel]
        value, relative = pl.col(channel), unit == "%"
        moved = (
            kept.with_columns(value * (1 + step / 100) if relative else value + step) for step in (_NUDGE, -_NUDGE)
        )
        up, down = (estimate(with_variables(rows, case)).capacity for rows in moved)
        return 100 * (up - down) / (2 * _NUDGE) / result.capacity

    slopes = {channel: slope(channel) for channel in _INSTRUMENTS if kept[channel].count()} | {"capacity": 1.0}
    if case.test.power_model.kind == "expected_power":
        # The column was computed elsewhere from the same sensors, so their errors reach it all the same.
        slopes = _nominal_slopes(at, case)
    days = kept["day"].n_unique()
    random = _Source(
        "random",
        100 * result.random_u95 / abs(result.capacity),
        "%",
        "capacity",
        f"{days} day(s){' in 3 stretches' if days < MIN_JACKKNIFE_DAYS else ''}, each left out in turn",
        "random",
    )
    if kept["at_inverter"].any() and not case.section:  # the inverters measure the power, so no meter's class applies
        sensors = [sensor for sensor in sensors if channel_of(sensor) not in ("power", "energy")]
    sources = _sources(case, sensors, _spatial(kept, case), _linearity(kept, at, result, estimate))
    if sky_mix_pct is not None:
        sources.append(_Source(SKY_MIX, sky_mix_pct, "%", "capacity", "the two sides keep different times of day"))
    return _lines([*sources, random], slopes, result.capacity)


def _spatial(kept: pl.DataFrame, case: Case) -> tuple[float, str]:
    """The U95 from the spatial spread of irradiance, in percent, and its basis.

    It is twice the standard error of the pyranometers' mean, 2·s/√n, over that mean. Of several planes the largest
    counts. Spread cannot be separated from errors of calibration, so this line overlaps that of the pyranometers.
    """
    spreads = []
    for group in redundant_groups(kept.columns, "poa", case.plant):
        used = [sensor for sensor in group if kept[sensor].count() > _MIN_PYRANOMETER_COVERAGE * kept.height]
        readings = kept.select(used).drop_nulls().to_numpy()
        if len(used) > 1 and len(readings):
            spreads.append(200 * float(readings.mean(axis=0).std(ddof=1) / readings.mean()) / len(used) ** 0.5)
    return (
        (max(spreads), "spread between the pyranometers")
        if spreads
        else (_SPATIAL_ALLOWANCE_PCT, "allowance for one sensor")
    )


def _linearity(
    kept: pl.DataFrame, at: Conditions, result: CapacityEstimate, estimate: Callable[[pl.DataFrame], CapacityEstimate]
) -> tuple[float, str]:
    """The U95 from the form of the response to irradiance, in percent of the capacity, and its basis.

    For a regression, it is the change in capacity when a term E³ is added. For an IEC test, it is the change when only
    the records near the reference irradiance are kept.
    """
    try:
        if result.fit:
            other = fit_power(kept, terms=(*result.fit.terms, "irradiance ** 3")).power_at(at)
        else:
            other = estimate(
                kept.filter((pl.col("irradiance") / at.irradiance - 1).abs() <= _LINEARITY_BAND_SHARE)
            ).capacity
    except NoResultError:
        return _LINEARITY_ALLOWANCE_PCT, "allowance"
    band = f"±{100 * _LINEARITY_BAND_SHARE:g} %"
    basis = "change with a cubic term" if result.fit else f"change within {band} of the irradiance"
    return 100 * abs(other / result.capacity - 1), basis


def _nominal_slopes(at: Conditions, case: Case) -> dict[str, float]:
    """The nameplate model's sensitivities, in percent of the capacity per unit of each channel. They need no records.

    With γ in %/°C, and the module's warming above the air W = G·exp(a + b·v) in °C from the Sandia model, they are −γ
    for a temperature, −γ·b·W for wind and −(1 + γ·W/100) for irradiance. If module temperature is measured, wind has
    none and irradiance has −1. That of irradiance is split between front and rear by their parts of the total.
    """
    system, test = case.plant.system, case.test
    gamma, rear = system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C, _NOMINAL_REAR_SHARE * case.plant.rear_weight(test)
    warming = at.irradiance * float(
        np.exp(system.thermal.a + system.thermal.b * (DEFAULT_WIND_M_S if at.wind is None else at.wind))
    )
    thermal_slopes = (
        {"t_module": -gamma}
        if test.power_model.temperature == "measured"
        else {"t_ambient": -gamma, "wind": -gamma * system.thermal.b * warming}
    )
    irradiance_slope = -(1 + gamma / 100 * warming * ("wind" in thermal_slopes))
    return {
        "poa": irradiance_slope / (1 + rear),
        "poa_rear": irradiance_slope * rear / (1 + rear),
        "power": 1.0,
        "capacity": 1.0,
        **thermal_slopes,
    }


def planned_budget(case: Case, sensors: list[str], mostly_clips: bool) -> list[Line]:
    """The uncertainty budget that can be known before the test.

    It takes the nameplate model's sensitivities, and allowances for what only the records could show.
    """
    stated = case.test.reporting_conditions
    at = Conditions(stated.poa or _PLANNED_IRRADIANCE_W_M2, stated.t_ambient, stated.wind)
    sources = _sources(case, sensors, (_SPATIAL_ALLOWANCE_PCT, "allowance"), (_LINEARITY_ALLOWANCE_PCT, "allowance"))
    random = _Source("random", case.test.uncertainty.planned_random_pct, "%", "capacity", "assumed", "random")
    if mostly_clips:
        sources.append(_Source(SKY_MIX, SKY_MIX_ALLOWANCE_PCT, "%", "capacity", "allowance, since most hours clip"))
    return _lines([*sources, random], _nominal_slopes(at, case), case.test.target_kw)
