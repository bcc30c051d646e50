"""The regression of ASTM E2848: P = E(a1 + a2·E + a3·Ta + a4·v)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats

WIND_P_LIMIT = 0.05  # Swami et al. 4.1
_KILO = 1000.0  # irradiance is fitted in kW/m², which keeps the matrix well conditioned


class NoResultError(Exception):
    """The data cannot give this result. The message becomes the result's `reason`."""


@dataclass(frozen=True)
class Conditions:
    irradiance: float
    t_ambient: float
    wind: float | None


@dataclass(frozen=True)
class Fit:
    coefficients: Floats
    """a1 to a3 or a4, for power in kW and irradiance in W/m²."""
    covariance: Floats
    residuals: Floats
    degrees_of_freedom: int
    regression_error: float
    """The standard error of the regression over the mean power."""
    wind_p_value: float | None = None
    without_each: Floats | None = None
    """The coefficients again with each day left out, in order of time."""

    @property
    def has_wind(self) -> bool:
        return len(self.coefficients) == 4

    def terms_at(self, at: Conditions) -> Floats:
        factors = [1.0, at.irradiance, at.t_ambient, *([at.wind] if self.has_wind else [])]
        return np.asarray(at.irradiance * np.array(factors, float))

    def power_at(self, at: Conditions) -> float:
        return float(self.terms_at(at) @ self.coefficients)

    def standard_error_at(self, at: Conditions) -> float:
        terms = self.terms_at(at)
        return float(np.sqrt(max(float(terms @ self.covariance @ terms), 0)))


def design_matrix(records: pl.DataFrame, with_wind: bool) -> Floats:
    irradiance = records["irradiance"].to_numpy()
    factors = [np.ones(records.height), irradiance, records["t_ambient"].to_numpy()]
    factors += [records["wind"].to_numpy()] if with_wind else []
    return np.asarray(irradiance[:, None] * np.column_stack(factors))


def fit_power(records: pl.DataFrame, wind_term: str = "auto") -> Fit:
    """Ordinary least squares on `power`, `irradiance`, `t_ambient` and `wind`.

    Under `auto`, a wind term that is absent, constant or not significant is left out and the rest fitted again.
    """
    if wind_term == "keep":
        return _least_squares(records, with_wind=True)
    p_value = None
    if wind_term == "auto":
        try:
            fit = _least_squares(records, with_wind=True)
        except NoResultError:
            pass
        else:
            p_value = fit.wind_p_value
            if p_value is not None and p_value <= WIND_P_LIMIT:
                return fit
    return _least_squares(records, with_wind=False, wind_p_value=p_value)


def _least_squares(records: pl.DataFrame, with_wind: bool, wind_p_value: float | None = None) -> Fit:
    # Imported late because it takes a second, and many runs fit nothing.
    from statsmodels.regression.linear_model import OLS

    variables = ["irradiance", "t_ambient", *(["wind"] if with_wind else [])]
    if records.height <= len(variables) + 1:
        raise NoResultError(f"{records.height} records are too few for a regression.")
    for name in variables:
        if records[name].null_count():
            raise NoResultError(f"There is no {name} to fit.")
    scale = np.array([_KILO, _KILO**2, _KILO, _KILO][: len(variables) + 1])
    design, power = design_matrix(records, with_wind) / scale, records["power"].to_numpy()
    if np.linalg.matrix_rank(design, rtol=1e-9) < design.shape[1]:
        raise NoResultError(
            f"The regression is not determined: one of {', '.join(variables)} does not vary on its own."
        )
    if power.mean() <= 0:
        raise NoResultError("Mean power is not above zero. Was the plant off, or does the meter need scale: -1?")
    result: Any = OLS(power, design).fit()
    if with_wind and result.ssr > 0:
        wind_p_value = float(result.pvalues[3])
    return Fit(
        coefficients=result.params / scale,
        covariance=result.cov_params() / np.outer(scale, scale),
        residuals=result.resid,
        degrees_of_freedom=int(result.df_resid),
        regression_error=float(np.sqrt(result.mse_resid) / power.mean()),
        wind_p_value=wind_p_value,
        without_each=_without_each_day(design, power, records["day"]) / scale if "day" in records.columns else None,
    )


def _without_each_day(design: Floats, power: Floats, days: pl.Series) -> Floats:
    """A test of fewer than three days is cut into three stretches instead."""
    starts = np.flatnonzero(np.diff(days.cast(pl.Int32).to_numpy(), prepend=-1))
    starts = starts if len(starts) >= 3 else np.arange(3) * len(power) // 3
    columns = np.column_stack([design, power])
    products = np.add.reduceat(columns[:, :, None] * columns[:, None, :], starts)
    others = products.sum(axis=0) - products
    return np.asarray((np.linalg.pinv(others[:, :-1, :-1], hermitian=True) @ others[:, :-1, -1:])[:, :, 0])
