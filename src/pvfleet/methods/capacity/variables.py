"""The regression's variables, derived alike on the measured and the model side."""

import numpy as np
import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.sun import Sun, sun_over
from pvfleet.methods.thermal import (
    DEFAULT_GAMMA_PCT_PER_C,
    cell_temperature,
    modelled_back,
    module_temperature,
    temperature_factor,
)
from pvfleet.methods.timeline import standard_offset
from pvfleet.schemas.expression import parse_term, variables_in

_MAX_SPECTRAL_ZENITH_DEG = 84
"""The spectral correction is applied only while the sun's zenith angle is below this, in degrees."""
_SPECTRAL_WATER_CM = (0.1, 8)
"""The spectral correction limits precipitable water to this range, in cm."""
_DEFAULT_AIR_C = 20.0  # where none is measured


def irradiance(case: Case, measured: bool = True) -> pl.Expr:
    """The regression's irradiance in W/m², times any spectral factor.

    E = G_front + φ·G_rear, where φ is the bifaciality times the bifacial share. Measured rear irradiance is first
    lowered by any `rear_shading_pct`.
    Source: Swami, Sheth and Patel (2024), equation 3.
    """
    weight = case.plant.rear_weight(case.test) * (1 - (case.test.rear_shading_pct or 0) / 100 * measured)
    total = pl.col("poa") + weight * pl.col("poa_rear") if weight else pl.col("poa")
    return total * pl.col("spectral_factor") if case.test.spectral_correction else total


def cell_temperature_for(case: Case, use_module_sensor: bool) -> pl.Expr:
    """Cell temperature in °C, from `t_module`, or else from the air and the wind by the Sandia model."""
    thermal, irradiance = case.plant.system.thermal, pl.col("irradiance")
    return cell_temperature(
        pl.col("t_module") if use_module_sensor else module_temperature(irradiance, thermal),
        irradiance,
        thermal,
    )


def response(case: Case, measured: bool = True) -> pl.Expr:
    """The power in kW that a test fits or corrects.

    Measured power is scaled by `system.dc_kw` / `connected_dc_kw` if strings were off. Power at the inverters is
    lowered by any `ac_losses_pct`. With `regression.correct_to_c`, it is divided by 1 + γ (T_cell − T_ref) / 100.
    """
    system, test = case.plant.system, case.test
    power = pl.col("power") * ((system.dc_kw or 1) / test.connected_dc_kw if measured and test.connected_dc_kw else 1)
    if test.ac_losses_pct:
        power *= 1 - pl.col("at_inverter") * test.ac_losses_pct / 100
    if test.regression.correct_to_c is None:
        return power
    t_cell = cell_temperature_for(case, "t_module" in case.plant.channels)
    return power / temperature_factor(t_cell, system.gamma_pct_per_c or 0, test.regression.correct_to_c)


def normalised_yield(case: Case) -> pl.Expr:
    """Power over irradiance and over the temperature factor of the modelled module temperature, in kW per W/m².

    It is about the same in all records of an unconstrained plant. It needs no fit, so faulty records cannot bend it.
    """
    system, irradiance = case.plant.system, pl.col("irradiance")
    t_module = module_temperature(
        irradiance, system.thermal, pl.col("t_ambient").fill_null(strategy="mean").fill_null(_DEFAULT_AIR_C)
    )
    return (
        pl.col("power")
        / irradiance.clip(1)
        / temperature_factor(t_module, system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C)
    )


def with_variables(records: pl.DataFrame, case: Case, measured: bool = True) -> pl.DataFrame:
    """Adds `irradiance` and `response`. A model's `t_module` becomes what a sensor on the module's back would read."""
    rows = records.with_columns(irradiance=irradiance(case, measured))
    rows = rows if measured else rows.with_columns(t_module=modelled_back(case.plant, pl.col("irradiance")))
    return rows.with_columns(response=response(case, measured))


def required_variables(case: Case, has_wind: bool, measured: bool = True) -> list[str]:
    """The columns that a record must have for the test's regression or power model.

    With `wind_term: auto`, wind is required only if `has_wind` says that there are readings of it.
    """
    test = case.test
    if terms := test.regression.custom_terms:
        weather = [name for term in terms for name in variables_in(parse_term(term))]
    elif test.is_iec and measured and test.power_model.kind == "expected_power":
        weather = ["expected_power"]
    elif test.is_iec and measured and test.power_model.temperature == "measured":
        weather = ["t_module"]
    else:
        weather = [
            "t_ambient",
            *(["wind"] if test.wind_term == "keep" or (test.wind_term == "auto" and has_wind) else []),
        ]
    return list(
        dict.fromkeys(
            ["power", "irradiance", *weather, *(["response"] if test.regression.correct_to_c is not None else [])]
        )
    )


def channels_used(case: Case) -> set[str]:
    """The plant's channels that the result rests on."""
    test, names = case.test, set(required_variables(case, has_wind=True))
    names |= {"poa", "poa_rear"} if case.plant.rear_weight(test) else {"poa"}
    if "response" in names:
        names |= {"t_module"} if "t_module" in case.plant.channels else {"t_ambient", "wind"}
    return names & case.plant.channels


def conditions_used(case: Case) -> set[str]:
    """The reporting conditions, irradiance aside, that the measured capacity or its target depends on."""
    test, weather = case.test, {"t_ambient", "wind", "t_module"}
    regressed = {"t_ambient"} if test.wind_term == "drop" else {"t_ambient", "wind"}
    if not test.is_iec:
        return set(required_variables(case, has_wind="wind" in case.plant.channels)) & weather
    if test.power_model.kind != "nameplate":
        needs_no_fit = test.power_model.kind == "expected_power" and (test.target_kw or test.is_index)
        return set() if needs_no_fit else regressed
    for_nameplate = {"t_ambient", "wind"} if test.reporting_conditions.t_module is None else {"t_module"}
    return for_nameplate | regressed if case.fits_model else for_nameplate


def conditions_unstated(case: Case) -> list[str]:
    """The reporting conditions that the result depends on, but that come from the weather during the test."""
    settings = case.test.reporting_conditions
    wanted = ["poa", *sorted(conditions_used(case) - ({"wind"} - case.plant.channels))]
    return [] if settings.source == "model" else [name for name in wanted if getattr(settings, name) is None]


def sun_for(records: pl.DataFrame, case: Case) -> Sun | None:
    """The sun's position over each record, or None without the site's coordinates.

    Times without a zone are a model's, and are read as the site's standard time.
    """
    site = case.plant.site
    if site.position is None:
        return None
    if not getattr(records.schema["time"], "time_zone", None):
        records = records.select(pl.col("time") - standard_offset(site.zone), "seconds")
    return sun_over(records, *site.position)


def with_spectral_factor(records: pl.DataFrame, case: Case) -> pl.DataFrame:
    """Adds `spectral_factor`, a ratio that is 1 with the sun low.

    M = b0 + b1·AM + b2·w + b3·√AM + b4·√w + b5·AM/√w, with AM the absolute air mass and w the precipitable water in cm,
    which is derived from humidity where the file lacks it.
    Source: First Solar's model (Lee and Panchula, 2016), by pvlib.
    """
    sun = sun_for(records, case) if case.test.spectral_correction else None
    if sun is None:
        return records
    from pvlib import atmosphere, spectrum

    water = atmosphere.gueymard94_pw(records["t_ambient"].to_numpy(), 100 * records["humidity"].to_numpy())
    water = records["water_cm"].to_numpy() if "water_cm" in records.columns and records["water_cm"].count() else water
    air_mass = atmosphere.get_absolute_airmass(
        atmosphere.get_relative_airmass(np.minimum(sun.zenith, _MAX_SPECTRAL_ZENITH_DEG)),
        atmosphere.alt2pres(case.plant.site.altitude_m),
    )
    factor = (
        spectrum.spectral_factor_firstsolar(
            np.clip(water, *_SPECTRAL_WATER_CM), air_mass, case.test.spectral_correction
        )
        if len(water)
        else water
    )
    return records.with_columns(
        spectral_factor=pl.Series(np.where(sun.zenith < _MAX_SPECTRAL_ZENITH_DEG, factor, 1), nan_to_null=True)
    )
