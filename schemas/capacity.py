"""The plant file's `capacity_tests` block."""

import re
from contextlib import suppress
from datetime import date
from math import inf
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pvfleet.schemas.base import MINUTE, Interval, NotNegative, OneOrMore, Period, Positive, Settings
from pvfleet.schemas.contract import Allowances, Contract, Documentation
from pvfleet.schemas.expression import parse_term
from pvfleet.schemas.filters import IRRADIANCE_FLOOR, Filter, default_filters

LEAP_YEAR = 2000
INDEX_DAYS = 3  # the fewest days with records for a power performance index
IEC_RANGE = (0.5, 1.2)  # of the reference irradiance, IEC TS 61724-2 Table 1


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
    """Without start and end, the window is this many days long and is centred on the test."""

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
    """By default `fixed` if `poa` is given, and otherwise `percentile`."""
    source: Literal["measured", "model"] = "measured"
    """Whether the conditions come from the measured records or from the model's hours."""
    percentile: Annotated[float, Field(ge=1, le=100)] = 60.0
    """The percentile of irradiance, for `method: percentile`."""
    interpolation: Literal["linear", "nearest", "lower", "higher", "midpoint"] = "linear"
    poa: Annotated[float, Field(ge=50, le=2000)] | None = None
    """The reporting irradiance, in W/m²."""
    t_ambient: Annotated[float, Field(ge=-50, le=60)] | None = None
    """The air temperature, in °C."""
    wind: Annotated[float, Field(ge=0, le=40)] | None = None
    """The wind speed, in m/s."""
    t_module: Annotated[float, Field(ge=-40, le=100)] | None = None
    """The module temperature in °C, for a power model or a regression that uses it."""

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
    """What a test needs to be valid (Swami et al. 3.3, 3.4 and 4.1)."""

    min_minutes: NotNegative = 750.0
    min_model_points: Annotated[int, Field(ge=0)] = 50
    max_regression_error_pct: Positive = 5.0
    regression_error: Literal["warn", "binding"] = "warn"
    """Whether a regression error above the limit only warns, or makes the test invalid.

    If this key is left out, an error above twice the limit makes a test with the default filters invalid.
    """
    seasonal_points: Literal["warn", "binding"] = "binding"
    """Whether fewer points than IEC TS 61724-2 Table 2 asks for only warn, or make the test invalid."""
    max_u95_pct: Positive = 10.0
    """A test whose U95 is above this, in percent of the measured capacity, cannot pass."""


class Uncertainty(Settings):
    """Expanded (95 %) uncertainties. An instrument's comes from `monitoring` if it is left out here."""

    irradiance_pct: NotNegative | None = None
    rear_irradiance_pct: NotNegative | None = None
    power_pct: NotNegative | None = None
    t_ambient_c: NotNegative | None = None
    t_module_c: NotNegative | None = None
    wind_m_s: NotNegative | None = None
    independent_sensors: bool = False
    """Redundant sensors were calibrated independently, so their errors partly cancel."""
    acquisition_pct: NotNegative = 0.2
    soiling_pct: NotNegative = 0.5
    alignment_pct: NotNegative = 0.5
    temperature_model_c: NotNegative = 2.0
    """The uncertainty of the cell temperature in °C, where that is modelled."""
    spatial_pct: NotNegative | None = None
    """How unevenly irradiance lies over the plant. By default it comes from the spread between the pyranometers."""
    linearity_pct: NotNegative | None = None
    """How far power departs from a straight line in irradiance. By default it comes from the data."""
    planned_random_pct: NotNegative = 0.5
    """The random uncertainty that the test plan assumes, before there is data."""


class Regression(Settings):
    """Departures from P = E(a1 + a2·E + a3·Ta + a4·v)."""

    terms: OneOrMore[str] | None = None
    """Such as ["irradiance", "irradiance * t_module"]. Write "1" for an intercept."""
    correct_to_c: Annotated[float, Field(ge=-10, le=80)] | None = None
    """Power is first corrected to this cell temperature. The terms are then E and E², unless given."""

    @field_validator("terms")
    @classmethod
    def _parse(cls, terms: list[str] | None) -> list[str] | None:
        for term in terms or ():
            parse_term(term)
        if terms and len(set(terms)) < len(terms):
            raise ValueError("a term is given twice")
        return terms

    @property
    def custom_terms(self) -> tuple[str, ...]:
        """The terms that replace those of ASTM E2848. It is empty where the standard's equation is fitted."""
        return tuple(self.terms or (() if self.correct_to_c is None else ("irradiance", "irradiance ** 2")))


class PowerModel(Settings):
    """What gives the correction factors of IEC TS 61724-2."""

    kind: Literal["nameplate", "model", "expected_power"] = "nameplate"
    """If this is left out and the target comes from the model, the correction factors come from the model too."""
    temperature: Literal["modelled", "measured"] = "modelled"
    losses_pct: dict[str, Annotated[float, Field(gt=-20, lt=50)]] = Field(default_factory=dict)
    """Named loss factors, such as {inverter: 2}. With them the nameplate gives the target."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.temperature == "measured" and self.kind != "nameplate":
            raise ValueError("temperature: measured goes with kind: nameplate")
        return self


class Constrained(Settings):
    """Operation at the inverters' limit (IEC TS 61724-2, 6.1.7 and 6.4). An ASTM test takes `status_codes` alone."""

    status_codes: list[float] = Field(default_factory=lambda: [1.0])
    """The values of `inverter_status` that mean constrained."""
    target_kw: Positive | None = None
    """By default the model's clipping limit, or else `system.ac_kw`."""
    energy_share_pct: Annotated[float, Field(ge=0, le=100)] | None = None
    """The share of a typical year's energy that is made under constraint. By default it comes from the model."""


class CapacityTest(Period):
    """One capacity test."""

    method: Literal["astm_e2848", "iec_61724_2", "power_performance_index"] = "astm_e2848"
    interval: Interval = 15 * MINUTE
    """Records are averaged to this. It is never finer than the data."""
    min_coverage_pct: Annotated[float, Field(gt=1, le=100)] = 75.0
    """An interval with less of its time measured counts as missing."""
    filters: list[Filter] | None = None
    """The filters, in order. They replace the default list."""
    extra_filters: list[Filter] = Field(default_factory=list)
    """Further filters, which run first. The default list can then be kept."""
    sensors: Literal["validated", "plain"] | None = None
    """`validated` leaves out flagged readings, and `plain` keeps them. The default is `plain` only with `filters`."""
    irradiance: Literal["auto", "front", "total"] = "auto"
    """`auto` is `total` for a plant with a bifaciality and a rear sensor."""
    reporting_conditions: ConditionSettings = ConditionSettings()
    band_pct: Annotated[float, Field(ge=1, lt=100)] | None = 20.0
    """Keeps records this close to the reporting irradiance. Null keeps all."""
    wind_term: Literal["keep", "drop", "auto"] = "auto"
    model_window: ModelWindow = ModelWindow()
    shade_threshold_pct: Annotated[float, Field(ge=0, le=100)] | None = None
    """A model's hour is shaded if it loses more irradiance than this. By default any loss of beam irradiance counts."""
    ac_losses_pct: Annotated[float, Field(ge=0, le=20)] | None = None
    """From the inverters to the meter. It is taken off any power, measured or modelled, that is the inverters'."""
    target_kw: Positive | None = None
    """The contract's target at the reporting conditions. It stands in for the model."""
    guarantee_pct: Annotated[float, Field(ge=10, le=150)] | None = None
    """The test passes at this share of the target, in percent. 100 if left out."""
    credit_uncertainty: bool = False
    """Add U95 to the measured capacity before the comparison."""
    validity: Validity = Validity()
    uncertainty: Uncertainty = Uncertainty()
    irradiance_floor: Annotated[float, Field(ge=100, le=800)] | None = None
    """The lowest irradiance that the default filters keep: 400 W/m², or by agreement 300."""
    regression: Regression = Regression()
    power_model: PowerModel = PowerModel()
    constrained: Constrained = Constrained()
    spectral_correction: Literal["cdte", "monosi", "multisi", "cigs", "asi"] | None = None
    """The module type for First Solar's spectral model. It needs a humidity channel."""
    rear_shading_pct: Annotated[float, Field(gt=0, lt=100)] | None = None
    """Taken off measured rear irradiance. The model must then use `rear: shaded`."""
    connected_dc_kw: Positive | None = None
    """The DC capacity that was left switched on during the test. Power is scaled up to `system.dc_kw`."""
    by_section: bool = False
    """Test each of the plant's `sections` at its reporting conditions, and add up the results."""
    allowances: Allowances = Allowances()
    contract: Contract = Contract()
    retest_of: str | None = None
    """The test that this one repeats."""
    documentation: Documentation = Documentation()

    @property
    def is_iec(self) -> bool:
        """Whether a power model gives each record's expected power, as in IEC TS 61724-2 and the index."""
        return self.method != "astm_e2848"

    @property
    def is_index(self) -> bool:
        return self.method == "power_performance_index"

    @property
    def target_is_logged(self) -> bool:
        """Whether the target comes from the `expected_power` channel."""
        return self.is_index and self.power_model.kind == "expected_power"

    @property
    def guarantee(self) -> float | None:
        """The share of the target that passes, in percent, from `guarantee_pct` or `contract.tolerance_pct`."""
        return self.guarantee_pct if self.contract.tolerance_pct is None else 100 - self.contract.tolerance_pct

    @property
    def band(self) -> tuple[float, float] | None:
        """The lowest and highest irradiance that is kept, as factors on the reporting irradiance. None keeps all.

        Without `band_pct`, IEC TS 61724-2 takes the range of its Table 1, and the index has no band.
        """
        if self.is_iec and "band_pct" not in self.model_fields_set:
            return None if self.is_index else IEC_RANGE
        return None if self.band_pct is None else (1 - self.band_pct / 100, 1 + self.band_pct / 100)

    @property
    def filter_list(self) -> list[Filter]:
        """The filters in order: `extra_filters`, and then `filters` or else the default list.

        The default list keeps irradiance from `irradiance_floor` up. Without that key the floor is `IRRADIANCE_FLOOR`,
        or the lower end of `IEC_RANGE` for an IEC test that states its reporting irradiance.
        """
        if self.filters is not None:
            return [*self.extra_filters, *self.filters]
        poa = self.reporting_conditions.poa
        floor = self.irradiance_floor or (IEC_RANGE[0] * poa if self.is_iec and poa else IRRADIANCE_FLOOR)
        return [*self.extra_filters, *default_filters(self.method, floor)]

    @property
    def has_agreed_filters(self) -> bool:
        """Whether the parties chose the filters. pvfleet then does not overrule which records they keep."""
        return self.filters is not None

    @property
    def uses_model(self) -> bool:
        """Whether a model, if the plant has one, is fitted for the target or the corrections."""
        has_stated_target = self.target_kw or (self.is_iec and self.power_model.losses_pct)
        return not (has_stated_target or self.target_is_logged) or self.power_model.kind == "model"

    def credit_kw(self, measured_kw: float | None, u95_kw: float | None) -> float:
        """The kW that are added to the measured capacity before it is compared with the guarantee.

        It is U95, up to `contract.max_credit_pct` of the measured capacity. Without `credit_uncertainty` it is 0.
        """
        cap = inf if self.contract.max_credit_pct is None else self.contract.max_credit_pct / 100 * (measured_kw or 0)
        return min(u95_kw or 0, cap) if self.credit_uncertainty else 0.0

    @property
    def uses_validation(self) -> bool:
        """Whether the test leaves out the readings that validation has flagged."""
        return self.sensors == "validated" if self.sensors else self.filters is None

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.reporting_conditions.method == "balanced" and self.band_pct is None:
            raise ValueError("balanced reporting conditions need a band_pct")
        if self.guarantee_pct is not None and self.contract.tolerance_pct is not None:
            raise ValueError("give guarantee_pct or contract.tolerance_pct, not both")
        if self.irradiance_floor and self.filters is not None:
            raise ValueError("irradiance_floor is for the default filters. With your own, use irradiance: {min: 300}")
        if of_other_method := self.model_fields_set & ({"regression"} if self.is_iec else {"power_model"}):
            raise ValueError(f"{min(of_other_method)} does not go with method: {self.method}")
        if self.is_index and self.target_kw:
            raise ValueError("target_kw does not go with the index, whose target is the expected power")
        inapplicable_rule = "min_minutes" if self.method == "iec_61724_2" else "seasonal_points"
        if inapplicable_rule in self.validity.model_fields_set:
            raise ValueError(f"validity.{inapplicable_rule} does not go with method: {self.method}")
        return self
