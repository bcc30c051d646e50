"""IEC TS 61724-2: each record is corrected to the target reference conditions by a power model."""

from dataclasses import dataclass
from datetime import date
from math import prod

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.estimates import CapacityEstimate, estimate_of_mean
from pvfleet.methods.capacity.model_side import at_measuring_point
from pvfleet.methods.capacity.regression import (
    Conditions,
    NoResultError,
    PowerFit,
    check_producing,
    day_starts,
    fit_power,
)
from pvfleet.methods.capacity.variables import cell_temperature_for
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, STC_IRRADIANCE, temperature_factor
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.verdicts import IEC_OUTLIERS, IEC_RESULTS, CapacityRow

OUTLIER_SHARE = 0.05
"""A corrected record is listed in `iec_outliers` if it lies more than this share from the mean (IEC TS 61724-2,
6.3.7). In either method, a record that lies closer than this to the typical one never raises the caveat on outliers."""
_MIN_RECORDS = 3
"""An IEC test gives no capacity from fewer unconstrained records than this."""
_TINY_IRRADIANCE_W_M2 = 1e-9  # avoids a division by zero
CONSTRAINED = "constrained"
# Table 2: the last day of each season in the north, its least irradiance, and the 15-minute points that it needs.
_SEASONS = (
    ("01-21", "winter", 450, 20),
    ("03-23", "spring", 550, 30),
    ("09-21", "summer", 650, 60),
    ("11-21", "autumn", 550, 40),
    ("12-31", "winter", 450, 20),
)


@dataclass(frozen=True)
class _Comparison:
    operation: str
    points: int
    measured_kw: float | None
    target_kw: float | None
    energy_share: float | None
    ratio: float | None


def season_of(case: Case) -> tuple[str, int, int]:
    """The season at the middle of the test, its least irradiance in W/m², and the quarter hours that it needs.

    South of the equator the seasons are shifted by six months.
    Source: IEC TS 61724-2, Table 2, which is for the north.
    """
    first, last = case.test.bounds
    day: date = (first + (last - first) / 2).date()
    month = (day.month + 5) % 12 + 1 if (case.plant.site.latitude or 0) < 0 else day.month
    return next((name, least, points) for end, name, least, points in _SEASONS if f"{month:02}-{day.day:02}" <= end)


def loss_factor(case: Case) -> float | None:
    """The share of the nameplate's power that is left after the losses, L = Π(1 − loss/100).

    It comes from `power_model.losses_pct`, or else from `system.losses_pct`. It is None unless the plant file states
    one of them, since a target must not rest on a default.
    """
    system, losses = case.plant.system, case.test.power_model.losses_pct
    if losses:
        return prod(1 - loss / 100 for loss in losses.values())
    return 1 - system.losses_pct / 100 if "losses_pct" in system.model_fields_set else None


def _nameplate_model(case: Case, use_module_sensor: bool) -> pl.Expr:
    """The power that the nameplate predicts, in kW.

    P = P_dc·L·(G/1000)·(1 + γ (T_c − 25)/100), with G in W/m², T_c in °C, γ in %/°C and L the share left after losses.
    Source: IEC TS 61724-2, 6.3, which leaves the power model to the parties.
    """
    system = case.plant.system
    thermal_factor = temperature_factor(
        cell_temperature_for(case, use_module_sensor), system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C
    )
    return (system.dc_kw or 1) * (loss_factor(case) or 1) * pl.col("irradiance") / STC_IRRADIANCE * thermal_factor


def nameplate_power_at(at: Conditions, case: Case) -> float:
    """The power that the nameplate predicts at the reference conditions, in kW.

    Cell temperature is modelled from the air temperature, unless the conditions state a module temperature.
    """
    stated = case.test.reporting_conditions.t_module is not None
    power = at.as_record.select(_nameplate_model(case, stated)).item()
    if power is None:
        raise NoResultError("The target reference conditions have no t_ambient.")
    return float(power)


def correct_records(kept: pl.DataFrame, at: Conditions, case: Case, model_fit: PowerFit | None) -> pl.DataFrame:
    """Each record's power corrected to the target reference conditions, in kW.

    Adds `predicted`, `factor` CF = P_predicted,target / P_predicted,measured, and `corrected` = P_measured × CF.
    P_predicted comes from the test's power model: the `expected_power` channel, `model_fit`, or the nameplate.
    Source: IEC TS 61724-2, 6.3, equations 1 and 2.
    """
    settings = case.test.power_model
    if settings.kind == "expected_power":
        predicted = pl.col("expected_power")
        at_target = case.test.target_kw or _expected_at(kept, at, case)
    elif settings.kind == "model":
        if model_fit is None:
            raise NoResultError("The model gives no power model at these conditions.")
        predicted, at_target = model_fit.power, model_fit.power_at(at)
    else:
        windless = at.wind is None or case.test.wind_term == "drop"
        kept = kept.with_columns(wind=pl.lit(at.wind, pl.Float64)) if windless else kept
        predicted, at_target = _nameplate_model(case, settings.temperature == "measured"), nameplate_power_at(at, case)
    rows = kept.with_columns(predicted=predicted).with_columns(factor=at_target / pl.col("predicted"))
    if not rows.select((pl.col("predicted") > 0).fill_null(False).all()).item():
        raise NoResultError("The power model expects no power for some records. Add an irradiance filter.")
    return rows.with_columns(corrected=pl.col("response") * pl.col("factor"))


def _expected_at(kept: pl.DataFrame, at: Conditions, case: Case) -> float:
    """The `expected_power` channel's power at the reference conditions, in kW.

    It comes from a regression of the channel on the weather. The power performance index is a ratio of sums, so there
    it is simply the reference irradiance times Σ expected power / Σ irradiance.
    """
    if case.test.is_index:
        return (
            at.irradiance
            * as_float(kept["expected_power"].sum())
            / max(as_float(kept["irradiance"].sum()), _TINY_IRRADIANCE_W_M2)
        )
    return fit_power(kept.with_columns(response="expected_power"), "drop" if at.wind is None else "auto").power_at(at)


def mean_corrected(rows: pl.DataFrame, case: Case) -> CapacityEstimate:
    """The measured capacity in kW: the mean of P_corrected over the unconstrained records.

    For the power performance index each counts by P_predicted, which gives Σ P_measured / Σ P_predicted times the
    predicted power at the conditions.
    Source: IEC TS 61724-2:2016, 6.3, and the abstract of its 2025 edition.
    """
    if rows.height < _MIN_RECORDS:
        raise NoResultError(f"{rows.height} unconstrained records are too few.")
    check_producing(rows["corrected"].to_numpy())
    weights = rows["predicted"].to_numpy() if case.test.is_index else None
    return estimate_of_mean(rows["corrected"].to_numpy(), day_starts(rows), weights)


def outliers(records: pl.DataFrame) -> pl.DataFrame:
    """The records for which |P_corrected / mean − 1| exceeds 5 %. Power is in kW.

    Source: IEC TS 61724-2, 6.3.7.
    """
    if "corrected" not in records.columns:
        return frame(IEC_OUTLIERS)
    rows = records.with_columns(
        corrected_kw="corrected", deviation=pl.col("corrected") / pl.col("corrected").mean() - 1
    )
    return conformed(IEC_OUTLIERS, rows.filter(pl.col("deviation").abs() > OUTLIER_SHARE))


def comparisons(result: CapacityRow, records: pl.DataFrame, model: pl.DataFrame, case: Case) -> pl.DataFrame:
    """Measured against target power in kW, for unconstrained and constrained operation and for both.

    Each has the difference M − T and the ratio M / T, also in percent. The composite is Σ w·M/T, where w is each kind's
    share of a typical year's energy. That share is `constrained.energy_share_pct`, or else comes from the model's
    limited hours. The constrained target is `constrained.target_kw`, or else the model's highest power if it has
    limited hours, or else `system.ac_kw`. Any `ac_losses_pct` applies as it does to unconstrained power.
    Source: IEC TS 61724-2, 6.4, equations 3 to 6.
    """
    if not case.test.is_iec:
        return frame(IEC_RESULTS)
    model = at_measuring_point(model, case, bool(records["at_inverter"].any()))
    settings, constrained = case.test.constrained, records.filter(dropped_by=CONSTRAINED)
    limited = model.filter("limited")
    modelled_share = (
        as_float(limited["power"].sum()) / as_float(model["power"].clip(0).sum()) if model["limited"].count() else None
    )
    share = modelled_share if settings.energy_share_pct is None else settings.energy_share_pct / 100
    at_meter = 1 - pl.col("at_inverter") * (case.test.ac_losses_pct or 0) / 100
    limits = model if limited.height else constrained.with_columns(power=pl.lit(case.plant.system.ac_kw, pl.Float64))
    clipping_limit = settings.target_kw or limits.select((pl.col("power") * at_meter).max()).item()
    unconstrained_share = None if share is None else 1 - share
    below_limit = _compared("unconstrained", result.points, result.measured_kw, result.target_kw, unconstrained_share)
    rows = [below_limit]
    if constrained.height:
        measured = constrained.select((pl.col("power") * at_meter).mean()).item()
        at_limit = _compared(CONSTRAINED, constrained.height, measured, clipping_limit, share)
        rows.append(at_limit)
        if share is not None and below_limit.ratio is not None and at_limit.ratio is not None:
            ratio = (1 - share) * below_limit.ratio + share * at_limit.ratio
            rows.append(_Comparison("composite", result.points + constrained.height, None, None, 1.0, ratio))
    ratio_pct = 100 * pl.col("ratio")
    return frame(IEC_RESULTS, rows, test=case.name).with_columns(
        difference_kw=pl.when(ratio_pct.is_not_null()).then(pl.col("measured_kw") - pl.col("target_kw")),
        difference_pct=100 * (pl.col("ratio") - 1),
        ratio_pct=ratio_pct,
    )


def _compared(
    operation: str, points: int, measured: float | None, target: float | None, share: float | None
) -> _Comparison:
    ratio = measured / target if measured is not None and target else None
    return _Comparison(operation, points, measured, target, share, ratio)
