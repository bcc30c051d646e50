"""The plant file's `capacity_tests` block."""

import re
from contextlib import suppress
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pvfleet.schemas.base import MINUTE, Interval, NotNegative, Period, Positive, Settings
from pvfleet.schemas.filters import DEFAULT_FILTERS, Filter

LEAP_YEAR = 2000


def _month_day(value: object) -> str:
    match = re.fullmatch(r"(?:\d{4}-)?(\d{1,2})-(\d{1,2})", str(value).strip())
    if match:
        with suppress(ValueError):
            return f"{date(LEAP_YEAR, int(match[1]), int(match[2])):%m-%d}"
    raise ValueError(f'"{value}" is not a month and day. Write it like "09-26"')


MonthDay = Annotated[str, BeforeValidator(_month_day)]


class ModelWindow(Settings):
    """The days of the model year that give the target. It wraps at New Year."""

    start: MonthDay | None = None
    end: MonthDay | None = None
    days: Annotated[int, Field(ge=1, le=366)] = 90
    """Without start and end: this many days, centred on the test."""

    @model_validator(mode="after")
    def _both_ends(self) -> Self:
        if (self.start is None) != (self.end is None):
            raise ValueError("give both start and end, or days alone")
        if self.start and "days" in self.model_fields_set:
            raise ValueError("give either start and end, or days")
        return self


class ConditionSettings(Settings):
    """How the reporting conditions are chosen. A value that is given is used as it stands."""

    method: Literal["fixed", "mean", "percentile", "balanced"] | None = None
    """`fixed` if `poa` is given, otherwise `percentile`."""
    source: Literal["measured", "model"] = "measured"
    percentile: Annotated[float, Field(ge=1, le=100)] = 60.0
    interpolation: Literal["linear", "nearest", "lower", "higher", "midpoint"] = "linear"
    poa: Annotated[float, Field(ge=50, le=2000)] | None = None
    t_ambient: Annotated[float, Field(ge=-50, le=60)] | None = None
    wind: Annotated[float, Field(ge=0, le=40)] | None = None

    @property
    def chosen_method(self) -> str:
        return self.method or ("percentile" if self.poa is None else "fixed")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.chosen_method == "fixed") != (self.poa is not None):
            raise ValueError("poa goes with method: fixed, and that method needs it")
        if self.chosen_method != "percentile" and {"percentile", "interpolation"} & self.model_fields_set:
            raise ValueError("percentile and interpolation go with method: percentile")
        return self


class Validity(Settings):
    """What a test needs to count (Swami et al. 3.3, 3.4 and 4.1)."""

    min_minutes: NotNegative = 750.0
    min_model_points: Annotated[int, Field(ge=0)] = 50
    max_regression_error_pct: Positive = 5.0
    regression_error: Literal["warn", "binding"] = "warn"
    """Whether a larger error only warns or makes the test invalid."""


class Instruments(Settings):
    """Expanded (95 %) uncertainties of the measurements."""

    irradiance_pct: NotNegative = 3.0
    power_pct: NotNegative = 0.5
    t_ambient_c: NotNegative = 1.0
    wind_m_s: NotNegative = 0.5


class CapacityTest(Period):
    """One capacity test."""

    method: Literal["astm_e2848"] = "astm_e2848"
    interval: Interval = 15 * MINUTE
    """Records are averaged to this. It is never finer than the data."""
    min_coverage_pct: Annotated[float, Field(gt=1, le=100)] = 75.0
    """An interval with less of its time measured counts as missing."""
    filters: list[Filter] | None = None
    """Replaces the default list."""
    extra_filters: list[Filter] = Field(default_factory=list)
    """Run ahead of the list, so that the defaults can be kept."""
    sensors: Literal["validated", "plain"] | None = None
    """Whether flagged readings are left out. `plain` if `filters` is given, otherwise `validated`."""
    irradiance: Literal["auto", "front", "total"] = "auto"
    """`auto` is `total` for a plant with a bifaciality and a rear sensor."""
    reporting_conditions: ConditionSettings = ConditionSettings()
    band_pct: Annotated[float, Field(ge=1, lt=100)] | None = 20.0
    """Keeps records this close to the reporting irradiance. Null keeps all."""
    wind_term: Literal["keep", "drop", "auto"] = "auto"
    model_window: ModelWindow = ModelWindow()
    target_kw: Positive | None = None
    """The contract's target at the reporting conditions. It stands in for the model."""
    guarantee_pct: Annotated[float, Field(ge=10, le=150)] | None = None
    """The test passes at this share of the target, in percent. 100 if left out."""
    credit_uncertainty: bool = False
    """Add U95 to the measured capacity before the comparison."""
    validity: Validity = Validity()
    uncertainty: Instruments = Instruments()

    @property
    def filter_list(self) -> list[Filter]:
        return [*self.extra_filters, *(DEFAULT_FILTERS if self.filters is None else self.filters)]

    @property
    def uses_validation(self) -> bool:
        return self.sensors == "validated" if self.sensors else self.filters is None

    @model_validator(mode="after")
    def _band_for_balance(self) -> Self:
        if self.reporting_conditions.method == "balanced" and self.band_pct is None:
            raise ValueError("balanced reporting conditions need a band_pct")
        return self
