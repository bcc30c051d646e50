"""Caveats that a test compares like with like: the same measuring point, irradiance, model, conditions and plant."""

from collections import Counter
from collections.abc import Iterator
from math import inf

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.model_side import in_window
from pvfleet.methods.capacity.variables import conditions_unstated
from pvfleet.methods.caveats import Caveat, bounds_up_to
from pvfleet.schemas.channels import channel_of, name_of, named, sensors_in
from pvfleet.schemas.contract import Allowances
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import CapacityRow

_AC_LOSSES_PCT = 2.0
"""Where power at the inverters is compared with power at the meter, the caveat allows for AC losses of up to this, in
percent, unless `ac_loss_test.max_pct` gives another. It is the most that Swami et al., 4.5, allow."""
_FRONT_LOSS_SHARE = 0.08
"""If the model has only irradiance after shading and soiling, its target may be too high by this share. That covers
SAM's default soiling of 5 % and the shading of diffuse light."""
_REAR_SHADE_SHARE = 0.01
"""If only the model's rear irradiance is net of shading, its target may be too high by this share. That is a seventh
of a rear gain of 7 %."""
_MAX_POWER_MODEL_DIFFERENCE = 0.002
"""An IEC test gets a caveat if its capacity would move by more than this share, were its records corrected by the
energy model that gives its target."""
_CONTRACT_WIND_M_S = (1.0, 5.0)
"""A `target_kw` without a stated wind speed may hold at any speed in this range, in m/s. Contracts state such
speeds."""
_POWER_SHARE_PER_M_S = 0.005
"""The caveat on an unstated wind speed takes power to rise by this share for each m/s."""
_BRIGHT_W_M2 = 400
"""The caveats on a model's subarrays and soiling look at its hours above this irradiance, in W/m²."""
_MAX_SUBARRAY_DIFFERENCE = 0.005
"""A test gets a caveat if the mean irradiance of the model's subarrays differs from that of the first by more than this
share, on average."""
_MIN_MODEL_SOILING_PCT = 0.05
"""A soiling allowance counts soiling twice if the model already loses more than this to soiling, in percent."""
_MAX_RATING_DIFFERENCE = 0.005
"""The DC ratings of a plant's sections must add up to the plant's within this share. Ratings are rounded."""


def comparison_caveats(evidence: Evidence, case: Case, row: CapacityRow) -> Iterator[Caveat]:
    """Caveats where the measured capacity and its target do not rest on the same things.

    They concern the measuring point, the irradiance, soiling, the power model and the reporting conditions.
    """
    yield from _measuring_point(evidence, case, row)
    if case.fits_model:
        yield from _irradiance(evidence, case)
        hours = evidence.model.filter(in_window(case.test), pl.col("poa") > _BRIGHT_W_M2)
        yield from _subarrays(hours, evidence, case)
        yield from soiling_twice(hours, case.test.allowances) if row.target_from == "model" else ()
    yield from _other_power_model(evidence, row)
    yield from _unstated_conditions(case, row)


def _other_power_model(evidence: Evidence, row: CapacityRow) -> Iterator[Caveat]:
    """A caveat if the target comes from the energy model, and correcting by that model would give another capacity."""
    by_model = evidence.measured.by_model_kw
    factor = by_model / row.measured_kw if by_model and row.measured_kw else 1
    if row.target_from == "model" and abs(factor - 1) > _MAX_POWER_MODEL_DIFFERENCE:
        yield Caveat(
            "The records are corrected by another model than the target's, whose own would give "
            f"{100 * (factor - 1):+.1f} %.",
            "Set power_model.kind: model, or give a target_kw.",
            *bounds_up_to(factor),
        )


def _unstated_conditions(case: Case, row: CapacityRow) -> Iterator[Caveat]:
    """A caveat if `target_kw` is given without all the conditions at which it holds.

    If only the wind is unstated, the caveat spans the speeds that contracts state. Otherwise it has no bounds.
    """
    if row.target_from == "contract" and (unstated := conditions_unstated(case)):
        factors = [1 + _POWER_SHARE_PER_M_S * (wind - (row.rc_wind or wind)) for wind in _CONTRACT_WIND_M_S]
        yield Caveat(
            "target_kw holds only at the contract's reporting conditions, but these come from the data: "
            f"{listed(unstated)}.",
            "State them under reporting_conditions.",
            *((min(1, *factors), max(1, *factors)) if unstated == ["wind"] else (0, inf)),
        )


def _measuring_point(evidence: Evidence, case: Case, row: CapacityRow) -> Iterator[Caveat]:
    """A caveat if one side's power is at the inverters and the other's at the meter, and no AC losses are agreed.

    A target that the plant file states is taken to hold at the meter, if the plant has one and the case is no section.
    """
    if case.test.ac_losses_pct is not None:
        return
    losses = case.plant.ac_loss_test.max_pct if case.plant.ac_loss_test else _AC_LOSSES_PCT
    remedy, hours = "Agree on ac_losses_pct, which may be 0", evidence.model
    from_model, at_inverter = row.target_from == "model", evidence.conditions["at_inverter"].item()
    target_at_meter = not hours["inverter_power"].count() if from_model else case.plant.has_meter and not case.section
    if at_inverter and target_at_meter:
        yield Caveat(
            f"The inverters' power is set against a target at the meter, and AC losses may take up to {losses:g} %.",
            f"{remedy}, or use the meter" + (", or export EOutInv from the model." if from_model else "."),
            1 - losses / 100,
            1,
        )
    elif from_model and not at_inverter and hours["at_inverter"].any():
        yield Caveat(
            "The target is at the inverters, before AC losses, since the model has no power at the grid.",
            f"{remedy}, or export E_Grid.",
            1,
            1 / (1 - losses / 100),
        )


def _irradiance(evidence: Evidence, case: Case) -> Iterator[Caveat]:
    """Caveats if the model's front or rear irradiance is net of losses that the sensors do not see.

    The model then makes its power from less irradiance, so its target is too high. The caveat on the front only warns
    if the plant file names the model's column.
    """
    model, hours = case.plant.model, evidence.model
    assert model
    if hours["poa_is_net"].any():
        yield Caveat(
            "The model's irradiance is what is left after shading and soiling, which a clean pyranometer does not see. "
            f"The target may be up to {100 * _FRONT_LOSS_SHARE:g} % too high.",
            "Export the nominal irradiance, or name the column in model.columns.poa if the sensor is as soiled as "
            "the array.",
            1,
            1 + _FRONT_LOSS_SHARE,
            is_binding=model.columns.poa is None,
        )
    if case.plant.rear_weight(case.test) and model.rear == "unshaded" and hours["rear_is_shaded"].any():
        yield Caveat(
            "The model's rear irradiance is what is left after shading, and the sensor's is taken as unshaded.",
            "Export BackShd, or set model.rear: shaded.",
            1,
            1 + _REAR_SHADE_SHARE,
        )


def _subarrays(hours: pl.DataFrame, evidence: Evidence, case: Case) -> Iterator[Caveat]:
    """A caveat if the model's irradiance, which is its first subarray's, differs from the mean of all subarrays.

    A lone pyranometer is taken to lie in the first subarray's plane, so the caveat then only warns. Several
    pyranometers may lie in all the planes.
    """
    factor = hours.select((pl.sum("poa_of_subarrays") / pl.sum("poa")).fill_nan(None)).item()
    hourly_difference = hours.select((pl.col("poa_of_subarrays") / pl.col("poa") - 1).abs().mean()).item()
    if factor and hourly_difference > _MAX_SUBARRAY_DIFFERENCE:
        yield Caveat(
            "The model's irradiance is that of its first subarray. The mean of all its subarrays differs by "
            f"{100 * (factor - 1):+.1f} %, and by {100 * hourly_difference:.1f} % in a typical hour.",
            "Name the column that matches the pyranometers in model.columns.poa, or test by section.",
            *bounds_up_to(factor),
            is_binding=len(sensors_in(evidence.records.columns, "poa")) > 1,
        )


def soiling_twice(hours: pl.DataFrame, allowances: Allowances) -> Iterator[Caveat]:
    """A caveat if soiling is taken off the target twice: in the energy model, and again by `allowances.soiling_pct`.

    `hours` are the model's hours that the target rests on. Their `soiling_pct` is averaged with `poa` as the weight,
    and the caveat is as large as the smaller of the two losses. If the model does not show its soiling, it only warns.
    There is none if the model's irradiance is net of soiling, since the target then has no soiling in it.
    """
    if not allowances.soiling_pct or allowances.soiling_is_extra or hours.is_empty() or hours["poa_is_net"].any():
        return
    mean_soiling_pct = (pl.col("soiling_pct") * pl.col("poa")).sum() / pl.sum("poa")
    remedy = "Remove allowances.soiling_pct, or set allowances.soiling_is_extra: true if both were agreed."
    if not hours["soiling_pct"].count():
        what = (
            "The model's file does not show its soiling. If it has any, allowances.soiling_pct allows for that again."
        )
        yield Caveat(what, remedy, is_binding=False)
    elif (modelled := hours.select(mean_soiling_pct).item()) > _MIN_MODEL_SOILING_PCT:
        what = f"The model loses {modelled:.1f} % to soiling, and the test allows {allowances.soiling_pct:g} % again."
        yield Caveat(what, remedy, 1 - min(modelled, allowances.soiling_pct) / 100, 1)


def section_caveats(plant: Plant, sensors: list[str]) -> Iterator[Caveat]:
    """A caveat if the sections of a test by section are not the whole plant, with each part of it once.

    Their DC ratings must add up to the plant's. If they do, each meter must belong to exactly one section.
    """
    covered = sum(section.dc_kw for section in plant.sections.values())
    if plant.system.dc_kw and abs((share := covered / plant.system.dc_kw) - 1) > _MAX_RATING_DIFFERENCE:
        yield Caveat(
            f"The sections add up to {covered:,.10g} kW, and the plant has {plant.system.dc_kw:,.10g} kW.",
            "Declare every part of it as one section, or correct system.dc_kw.",
            *sorted((share, 1 / share)),  # type: ignore[arg-type]
        )
        return
    meters = [sensor for channel in ("power", "energy", "inverter_power") for sensor in sensors_in(sensors, channel)]
    uses = Counter(sensor for section in plant.sections.values() for sensor in named(meters, section.power or []))
    channels = set(map(channel_of, uses))
    # A meter in no section is left out only if the sections all use its kind, such as inverters rather than counters.
    misassigned = [name_of(s) for s in meters if uses[s] > 1 or (not uses[s] and channels == {channel_of(s)})]
    if misassigned:
        yield Caveat(f"No section, or more than one, has {listed(misassigned)}.", "Give each meter to one section.")
