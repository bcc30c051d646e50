"""The regression of ASTM E2848, P = E(a1 + a2·E + a3·Ta + a4·v), or one with terms that the user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats
from pvfleet.methods.expressions import translate
from pvfleet.schemas.expression import parse_term, variables_in

_MAX_WIND_P_VALUE = 0.05
"""With `wind_term: auto`, the regression is fitted again without wind if the p-value of that term exceeds this (Swami
et al., 4.1)."""
MIN_JACKKNIFE_DAYS = 3
"""The random uncertainty leaves out one day at a time if a test has at least this many days. A shorter test is cut into
this many stretches instead, and gets a warning."""
_TERMS_WITHOUT_WIND = ("irradiance", "irradiance * irradiance", "irradiance * t_ambient")
_ASTM_TERMS = (*_TERMS_WITHOUT_WIND, "irradiance * wind")
_MIN_COLUMN_SCALE = 1e-12  # avoids a division by zero
_RANK_TOLERANCE = 1e-9  # below this share of the largest singular value, the terms are taken as dependent


class NoResultError(Exception):
    """The data cannot give this result. The message becomes the result's `reason`."""


@dataclass(frozen=True)
class Conditions:
    """Reporting conditions: irradiance in W/m², air temperature in °C, wind in m/s, and other variables by name."""

    irradiance: float
    t_ambient: float | None
    wind: float | None
    others: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float | None]:
        return {"irradiance": self.irradiance, "t_ambient": self.t_ambient, "wind": self.wind, **self.others}

    @property
    def as_record(self) -> pl.DataFrame:
        return pl.DataFrame(
            {name: [value] for name, value in self.values.items()}, dict.fromkeys(self.values, pl.Float64)
        )


@dataclass(frozen=True)
class PowerFit:
    """A fitted regression of power on the weather."""

    terms: tuple[str, ...]
    coefficients: Floats
    """For power in kW and irradiance in W/m²."""
    covariance: Floats
    residuals: Floats
    degrees_of_freedom: int
    regression_error: float
    """The standard error of the regression over the mean power."""
    wind_p_value: float | None = None
    without_each_day: Floats | None = None
    """The coefficients again with each day left out, in order of time."""

    @property
    def is_standard(self) -> bool:
        """Whether the terms are those of ASTM E2848, with or without wind."""
        return self.terms in (_ASTM_TERMS, _TERMS_WITHOUT_WIND)

    @property
    def variables(self) -> list[str]:
        return _variables(self.terms)

    @property
    def power(self) -> pl.Expr:
        """The fitted power of each record, in kW."""
        products = (_term(term) * float(value) for term, value in zip(self.terms, self.coefficients, strict=True))
        return pl.sum_horizontal(products, ignore_nulls=False)

    def terms_at(self, at: Conditions) -> Floats:
        """The value of each term at the conditions."""
        if absent := [name for name in self.variables if at.values.get(name) is None]:
            raise NoResultError(f"The reporting conditions have no {absent[0]}.")
        return np.asarray(_design_matrix(at.as_record, self.terms)[0])

    def power_at(self, at: Conditions) -> float:
        """The fitted power at the conditions, in kW."""
        return float(self.terms_at(at) @ self.coefficients)

    def standard_error_at(self, at: Conditions) -> float:
        """The standard error of that power in kW, √(xᵀ·Cov·x), if all records were independent."""
        terms = self.terms_at(at)
        return float(np.sqrt(max(float(terms @ self.covariance @ terms), 0)))


@cache
def _term(text: str) -> pl.Expr:
    return translate(parse_term(text))


@cache
def _variables(terms: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in variables_in(parse_term(term))))


def term_columns(terms: Sequence[str]) -> list[pl.Expr]:
    """A column `term:<term>` for each term of a regression."""
    return [_term(term).alias(f"term:{term}") for term in terms]


def _design_matrix(records: pl.DataFrame, terms: tuple[str, ...]) -> Floats:
    if terms in (_ASTM_TERMS, _TERMS_WITHOUT_WIND):
        # The monthly trend fits hundreds of these, and NumPy starts faster than Polars.
        in_plane_irradiance = records["irradiance"].to_numpy()
        return np.column_stack(
            [in_plane_irradiance, *(in_plane_irradiance * records[name].to_numpy() for name in _variables(terms))]
        )
    return records.with_columns(term_columns(terms)).select(f"term:{term}" for term in terms).to_numpy()


def fit_power(records: pl.DataFrame, wind_term: str = "auto", terms: tuple[str, ...] = ()) -> PowerFit:
    """The regression of `response`, or else `power`, on the weather, by ordinary least squares.

    P = E·(a1 + a2·E + a3·T_a + a4·v), with P in kW, E in W/m², T_a in °C and v in m/s. Under `auto`, a wind term that
    is absent, constant or has p > 0.05 is left out and the rest fitted again. Other `terms`, if given, are all kept.
    Source: ASTM E2848, as described by Swami, Sheth and Patel (2024).
    """
    if terms or wind_term == "keep":
        return _least_squares(records, terms or _ASTM_TERMS)
    p_value = None
    if wind_term == "auto":
        try:
            fit = _least_squares(records, _ASTM_TERMS)
        except NoResultError:
            pass
        else:
            p_value = fit.wind_p_value
            if p_value is not None and p_value <= _MAX_WIND_P_VALUE:
                return fit
    return _least_squares(records, _TERMS_WITHOUT_WIND, p_value)


def _least_squares(records: pl.DataFrame, terms: tuple[str, ...], wind_p_value: float | None = None) -> PowerFit:
    """Fits exactly these terms, by statsmodels, or raises `NoResultError` with the reason why it cannot.

    `wind_p_value` passes on the p-value for which an earlier fit's wind term was left out.
    """
    # Imported late because it takes a second, and many runs fit nothing.
    from statsmodels.regression.linear_model import OLS

    if records.height <= len(terms):
        raise NoResultError(f"{records.height} records are too few for a regression.")
    if absent := [name for name in _variables(terms) if records[name].null_count()]:
        raise NoResultError(f"There is no {absent[0]} to fit.")
    design, power = (
        _design_matrix(records, terms),
        records["response" if "response" in records.columns else "power"].to_numpy(),
    )
    scale = np.maximum(np.abs(design).max(axis=0), _MIN_COLUMN_SCALE)  # keeps the matrix well conditioned
    if not np.isfinite(design).all() or np.linalg.matrix_rank(design / scale, rtol=_RANK_TOLERANCE) < len(terms):
        raise NoResultError(
            f"The regression is not determined: one of {', '.join(_variables(terms))} does not vary on its own."
        )
    check_producing(power)
    result = OLS(power, design / scale, hasconst=False).fit()
    if terms == _ASTM_TERMS and result.ssr > 0:
        wind_p_value = float(result.pvalues[3])
    return PowerFit(
        terms,
        coefficients=result.params / scale,
        covariance=result.cov_params() / np.outer(scale, scale),
        residuals=result.resid,
        degrees_of_freedom=int(result.df_resid),
        regression_error=float(np.sqrt(result.mse_resid) / power.mean()),
        wind_p_value=wind_p_value,
        without_each_day=_without_each_day(design / scale, power, records) / scale
        if "day" in records.columns
        else None,
    )


def check_producing(power: Floats) -> None:
    """Raises `NoResultError` unless mean power is above zero."""
    if power.mean() <= 0:
        raise NoResultError("Mean power is not above zero. Was the plant off, or does the meter need scale: -1?")


def day_starts(records: pl.DataFrame) -> NDArray[np.intp]:
    """The index of each day's first row. A test of too few days is cut into stretches of equal size instead."""
    starts = np.flatnonzero(np.diff(records["day"].to_physical().to_numpy(), prepend=-1))
    return (
        starts
        if len(starts) >= MIN_JACKKNIFE_DAYS
        else np.arange(MIN_JACKKNIFE_DAYS) * records.height // MIN_JACKKNIFE_DAYS
    )


def _without_each_day(design: Floats, power: Floats, records: pl.DataFrame) -> Floats:
    """The coefficients with each day left out, one row a day.

    Each day's part of XᵀX and Xᵀy is taken off their totals, and the normal equations are solved for what remains.
    """
    columns = np.column_stack([design, power])
    products = np.add.reduceat(columns[:, :, None] * columns[:, None, :], day_starts(records))
    others = products.sum(axis=0) - products
    return np.asarray((np.linalg.pinv(others[:, :-1, :-1], hermitian=True) @ others[:, :-1, -1:])[:, :, 0])
