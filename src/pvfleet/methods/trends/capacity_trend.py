"""An ASTM E2848 test for every month, with no configuration.

Each month is fitted at that month's conditions, where its regression is valid. The result is then converted to
conditions common to all months, by one fixed response to the weather. January's regression does not hold in July.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.capacity.conditions import band
from pvfleet.methods.capacity.estimates import estimate_of
from pvfleet.methods.capacity.regression import Conditions, NoResultError, fit_power
from pvfleet.methods.capacity.uncertainty import instrument_share
from pvfleet.methods.thermal import DEFAULT_WIND_M_S
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import Validity
from pvfleet.schemas.filters import IRRADIANCE_FLOOR, STABILITY_PCT
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.trends import CAPACITY_TREND

_RULES = Validity()
_IRRADIANCE_PERCENTILE = 60
"""A month's capacity is found at this percentile of its filtered irradiance."""
_IRRADIANCE_BAND = (0.8, 1.2)
"""A month's regression keeps the records between these multiples of the irradiance at which its capacity is
found."""
_OUTLIER_SIGMAS = 3.0
"""A record is left out of a month's regression if it lies over this many standard deviations from a first fit."""
_MAX_MISSING_WIND_SHARE = 0.5
"""A month is fitted without wind if more than this share of its records lack it."""
_MODEL_CLIPPING_SHARE = 0.997
"""For the monthly capacity ratio, a model hour counts as clipped from this share of the model's highest power."""
_MODEL_WINDOW_DAYS = 45
"""A month's capacity is compared with the model's hours within this many days of the middle of that month."""
_FEW_RECORDS = 10  # no first fit is tried on this many or fewer
_MID_MONTH_DAY = 15
_IRRADIANCE_ROUNDING_W_M2, _TEMPERATURE_ROUNDING_C = 50.0, 5.0  # of the common conditions
_MEDIAN_TO_DEVIATION = 1.5  # roughly, for the absolute values of a normal variate
_LOG_TOLERANCE, _POWER_TOLERANCE_KW = 1e-12, 1e-9  # so that data without noise has no outliers
_VARIABLES = ("day", "seconds", "power", "irradiance", "t_ambient", "wind")
_FITS = pl.Schema(
    {"month": pl.Date(), "points": pl.Int64(), "reason": pl.String()}
    | dict.fromkeys(("power", "random_u95", "ratio", "irradiance", "t_ambient", "wind"), pl.Float64())
)


@dataclass
class _MonthFit:
    """A month's capacity in kW at that month's conditions. It is filled in as far as the records allow."""

    month: date
    points: int = 0
    reason: str | None = None
    power: float | None = None
    random_u95: float = 0.0
    ratio: float | None = None
    irradiance: float = 0.0
    t_ambient: float | None = None
    wind: float | None = None


def capacity_trend(years: Years, days: pl.DataFrame, model: pl.DataFrame, plant: Plant, basis: Basis) -> pl.DataFrame:
    """The table `capacity_trend`: each month's capacity in kW at common conditions, or the reason why it has none.

    Takes the years of operating records, and `daily_yield`, whose days of snow or of a sudden drop are left out.
    C_common = C_month · R(common) / R(month), with R from `_power_response`. `ratio` is the month's capacity over the
    model's, both at the month's conditions. The regression is that of ASTM E2848, as in Swami et al. (2024).
    """
    if basis.first_day is None:
        return frame(CAPACITY_TREND)
    months = pl.date_range(basis.first_day.replace(day=1), basis.span[1], "1mo", eager=True)
    if reason := basis.reason or _lacking(plant, basis):
        return _without_results(months, reason)
    hours = _model_hours(model.filter(pl.col("section").is_null()), basis.rear_weight) if plant.model else None
    invalid_days = days.filter(pl.col("snow") | pl.col("dropped").is_not_null()).select("day")
    tables = years.each(_month_fits, hours, per_year=[years.split(invalid_days)])
    first_year = tables["kept"].filter(pl.col("day") < pl.col("day").min().dt.offset_by("1y"))
    if first_year.is_empty():
        reason = f"No record is stable, free of limits and outages, and above {IRRADIANCE_FLOOR:g} W/m²."
        return _without_results(months, reason)
    common, response = _common_conditions(first_year, plant), _response(first_year)
    fits = {fit.month: fit for fit in rows_as(_MonthFit, tables["fits"])}
    rows = []
    for month in months:
        fit, figures = fits.get(month) or _MonthFit(month, reason=_too_few(0)), {}
        if fit.ratio and plant.system.dc_kw:  # the model is that of the first size
            fit.ratio *= plant.system.dc_kw / (plant.on(month.replace(day=_MID_MONTH_DAY)).system.dc_kw or 1)
        if fit.power is not None:
            of_month = Conditions(fit.irradiance, fit.t_ambient, fit.wind)
            to_common = _power_response(response, common) / _power_response(response, of_month)
            capacity, random = to_common * fit.power, to_common * fit.random_u95
            total = float(np.hypot(random, instrument_share(plant) * capacity))
            figures = {"measured_kw": capacity, "u95_random_kw": random, "u95_kw": total}
        rows.append({"month": month, "points": fit.points, "ratio": fit.ratio, "reason": fit.reason, **figures})
    return frame(CAPACITY_TREND, rows, rc_poa=common.irradiance, rc_t_ambient=common.t_ambient, rc_wind=common.wind)


def _without_results(months: pl.Series, reason: str) -> pl.DataFrame:
    return frame(CAPACITY_TREND, [{"month": month, "points": 0, "reason": reason} for month in months])


def _month_fits(operating: pl.DataFrame, model_hours: pl.DataFrame | None, invalid_days: pl.DataFrame) -> Tables:
    """One year's monthly `fits`, and the records that are `kept` by the filters."""
    kept = _filtered(operating.join(invalid_days, on="day", how="anti", maintain_order="left"))
    fits = [vars(_month_fit(rows, model_hours)) for rows in kept.partition_by("month")]
    return {"kept": kept, "fits": pl.DataFrame(fits, _FITS)}


def _too_few(minutes: float) -> str:
    return f"{minutes:g} minutes of data pass the filters, and {_RULES.min_minutes:g} are needed."


def _lacking(plant: Plant, basis: Basis) -> str | None:
    if basis.irradiance_source != "poa":
        return "A capacity test needs irradiance measured in the plane of the array."
    return None if "t_ambient" in plant.channels else "The plant has no t_ambient channel."


def _filtered(operating: pl.DataFrame) -> pl.DataFrame:
    """The usable, bright and stable records, with power scaled up for any small outage."""
    unstable = [
        (pl.col(f"{name}_sd") > STABILITY_PCT / 100 * pl.col(name)).fill_null(False) for name in ("poa", "power")
    ]
    rows = operating.filter(
        "usable",
        pl.col("irradiance") >= IRRADIANCE_FLOOR,
        pl.col("t_ambient").is_not_null(),
        ~pl.any_horizontal(unstable),
    )
    rows = rows.with_columns(pl.col("power") / (1 - pl.col("down_share")), month=pl.col("day").dt.truncate("1mo"))
    windless = pl.col("wind").is_null().mean().over("month") > _MAX_MISSING_WIND_SHARE
    return rows.filter(windless | pl.col("wind").is_not_null()).select(
        *_VARIABLES[:-1], "month", wind=pl.when(~windless).then("wind")
    )


def _in_band(irradiance: float) -> pl.Expr:
    return ~band(irradiance, _IRRADIANCE_BAND).where


def _month_conditions(rows: pl.DataFrame) -> Conditions:
    """A percentile of the month's irradiance, with the mean air temperature and wind in the band around it."""
    irradiance = float(np.percentile(rows["irradiance"], _IRRADIANCE_PERCENTILE))
    t_ambient, wind = rows.filter(_in_band(irradiance)).select(pl.col("t_ambient", "wind").mean()).row(0)
    return Conditions(irradiance, t_ambient, wind)


def _common_conditions(first_year: pl.DataFrame, plant: Plant) -> Conditions:
    """The declared `trend_conditions`, or else the typical conditions of the first year of data, rounded."""
    if declared := plant.tracking.trend_conditions:
        return Conditions(declared.poa, declared.t_ambient, declared.wind)
    irradiance, t_ambient, wind = first_year.select(
        pl.col("irradiance").quantile(_IRRADIANCE_PERCENTILE / 100), pl.col("t_ambient", "wind").mean()
    ).row(0)
    return Conditions(
        _IRRADIANCE_ROUNDING_W_M2 * round(irradiance / _IRRADIANCE_ROUNDING_W_M2),
        _TEMPERATURE_ROUNDING_C * round(t_ambient / _TEMPERATURE_ROUNDING_C),
        wind and float(round(wind)),
    )


def _response(rows: pl.DataFrame) -> Floats:
    """The slopes k₁, k₂ and k₃ of ln(power / irradiance) against irradiance, air temperature and wind.

    They are fitted to differences within each week, so that soiling and ageing, which follow the seasons too, stay out.
    The fit is made once more without its outliers.
    """
    week = pl.col("day").dt.truncate("1w")
    terms = {
        "y": (pl.col("power") / pl.col("irradiance")).log(),
        "e": pl.col("irradiance"),
        "t": pl.col("t_ambient"),
        "v": pl.col("wind"),
    }
    table = rows.select(
        (term - term.mean().over(week)).fill_null(0).alias(name) for name, term in terms.items()
    ).to_numpy()
    for _ in range(2):
        slopes = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
        errors = np.abs(table[:, 0] - table[:, 1:] @ slopes)
        table = table[errors <= _OUTLIER_SIGMAS * _MEDIAN_TO_DEVIATION * np.median(errors) + _LOG_TOLERANCE]
    return np.asarray(slopes)


def _power_response(response: Floats, at: Conditions) -> float:
    """R = E·exp(k₁·E + k₂·T_a + k₃·v), to which power is proportional. E is in W/m², T_a in °C and v in m/s."""
    return at.irradiance * float(
        np.exp(response @ [at.irradiance, at.t_ambient or 0, DEFAULT_WIND_M_S if at.wind is None else at.wind])
    )


def _month_fit(rows: pl.DataFrame, model_hours: pl.DataFrame | None) -> _MonthFit:
    """One month's regression, on its filtered records less the outliers and those outside the irradiance band."""
    result = _MonthFit(rows["month"][0])
    try:
        if rows.height > _FEW_RECORDS:
            first = fit_power(rows, "keep" if rows["wind"].n_unique() > 1 else "drop")
            largest_residual = _OUTLIER_SIGMAS * first.residuals.std() + _POWER_TOLERANCE_KW
            rows = rows.filter(pl.Series(np.abs(first.residuals) <= largest_residual))
            conditions = _month_conditions(rows)
            rows = rows.filter(_in_band(conditions.irradiance))
        result.points, minutes = rows.height, float(rows["seconds"].sum()) / MINUTE
        if minutes < _RULES.min_minutes:
            raise NoResultError(_too_few(minutes))
        estimate = estimate_of(fit_power(rows), conditions)
        result.power, result.random_u95 = estimate.capacity, estimate.random_u95
        result.irradiance, result.t_ambient, result.wind = conditions.irradiance, conditions.t_ambient, conditions.wind
        if model_hours is not None:
            result.ratio = estimate.capacity / _target(model_hours, result.month, conditions)
    except NoResultError as error:
        result.reason = str(error)
    return result


def _model_hours(model: pl.DataFrame, rear_weight: float | None) -> pl.DataFrame:
    """The model's bright hours in which the plant is available, unshaded and unclipped."""
    hours = model.with_columns(
        irradiance=pl.col("poa") + (rear_weight * pl.col("poa_rear") if rear_weight else 0),
        of_year=pl.col("time").dt.ordinal_day(),
    )
    is_unconstrained = (
        ~pl.col("unavailable")
        & ~pl.col("shaded").fill_null(False)
        & ~pl.col("limited").fill_null(False)
        & (pl.col("power") < _MODEL_CLIPPING_SHARE * pl.col("power").max())
    )
    return hours.filter(is_unconstrained, pl.col("irradiance") >= IRRADIANCE_FLOOR).drop_nulls("t_ambient")


def _target(hours: pl.DataFrame, month: date, at: Conditions) -> float:
    """The model's capacity in kW at these conditions, from its hours of the same season."""
    middle = month.replace(day=_MID_MONTH_DAY).timetuple().tm_yday
    days_away = ((pl.col("of_year") - middle + 182) % 365 - 182).abs()  # the shorter way round the year
    rows = hours.filter(days_away <= _MODEL_WINDOW_DAYS, _in_band(at.irradiance))
    if rows.height < _RULES.min_model_points:
        raise NoResultError(
            f"There is no ratio: {rows.height} model points pass the filters, and {_RULES.min_model_points} are needed."
        )
    return fit_power(rows, "drop" if at.wind is None else "auto").power_at(at)
