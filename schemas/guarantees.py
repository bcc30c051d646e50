"""The plant file's `guarantees` and `energy_tests` blocks."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pvfleet.schemas.base import Moment, NotNegative, OneOrMore, Period, Positive, Settings, first_instant
from pvfleet.schemas.contract import Allowances, Documentation
from pvfleet.schemas.events import MAINTENANCE, Category

Metric = Literal[
    "pr", "pr_stc", "pr_annual_eq", "pr_bifacial", "availability_time", "availability_energy", "index_all_in",
    "index_in_service", "energy_kwh", "dc_energy_kwh", "final_yield_h", "availability_contract",
    "availability_contract_energy", "availability_tracker", "dc_in_service",
]  # fmt: skip
CONTRACTUAL = ("availability_contract", "availability_contract_energy")
BY_TIME = ("availability_time", "availability_contract")
OF_DEVICES = ("availability_tracker", "dc_in_service")
AMOUNTS = ("energy_kwh", "dc_energy_kwh", "final_yield_h")
CORRECTED = ("pr_stc", "pr_annual_eq")
Percent = Annotated[float, Field(ge=2, le=150)]
Treatment = Literal["excluded", "deemed"]


class Rates(Settings):
    """Damages or a bonus, in the guarantee's currency. If both rates are given, their amounts are added."""

    per_point: NotNegative = 0.0
    """The amount for each percentage point. For energy and yield, it is for each percent of the threshold."""
    per_kwh: NotNegative = 0.0
    """The amount for each kWh."""
    cap: Positive | None = None
    """The highest amount for one period."""

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        if not (self.per_point or self.per_kwh):
            raise ValueError("give per_point or per_kwh")
        return self


class Bonus(Rates):
    margin_points: NotNegative = 0.0
    """The bonus is paid for what lies more than this many points above the threshold."""


class Guarantee(Settings):
    """A least value for a figure of the `performance` table, on the contract's terms."""

    metric: Metric
    min_pct: Percent | Annotated[list[Percent], Field(min_length=1)] | None = None
    """The threshold for a ratio, in percent. A list gives one for each contract year, and its last value goes on."""
    min: Positive | Annotated[list[Positive], Field(min_length=1)] | None = None
    """The threshold for energy in kWh, or for yield in hours. It may be a list too."""
    decline_pct_per_year: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The threshold falls by this much in each contract year after those that are listed."""
    decline: Literal["compound", "linear", "points"] = "compound"
    """`compound` falls in percent of the year before, `linear` of the last listed threshold, and `points` in points."""
    period: Literal["year", "month", "contract_year", "rolling_year"] = "year"
    """Each such period gets a verdict. With year or month, a start and an end give one span instead."""
    start: Moment | None = None
    """The contract's first day."""
    end: Moment | None = None
    min_coverage_pct: Annotated[float, Field(ge=0, le=100)] = 90.0
    """With less of the period's daylight measured, the verdict is invalid."""
    min_irradiance: Annotated[float, Field(ge=20, le=600)] | None = None
    """Only time above this counts, in W/m². By default 100 for availability by time, and otherwise 20."""
    inverter_weights: Literal["auto", "dc_kw", "ac_kw"] = "auto"
    """The rating under `equipment` that weights availability. `auto` is `dc_kw`, or else the size in the data."""
    module_temperature: Literal["measured", "modelled"] | None = None
    """The module temperature that a temperature-corrected PR uses."""
    excused: OneOrMore[Category] | None = None
    """The categories of event that the operator is not responsible for."""
    maintenance_hours: NotNegative | None = None
    """This many hours of scheduled maintenance are excused in each period. They are weighted by capacity."""
    excused_time: Treatment | None = None
    """Whether excused time is taken out of the period, or is deemed to have produced."""
    damages: Rates | None = None
    bonus: Bonus | None = None
    currency: str = ""
    parties: list[str] = Field(default_factory=lambda: ["owner", "operator"])
    """Who signs the statement."""

    @property
    def first_day(self) -> date | None:
        return first_instant(self.start).date() if self.start else None

    @property
    def last_day(self) -> date | None:
        return first_instant(self.end).date() if self.end else None

    @property
    def is_one_span(self) -> bool:
        """Whether there is a single period, from `start` to `end`."""
        return bool(self.end and self.period in ("year", "month"))

    @property
    def thresholds(self) -> list[float]:
        """The listed threshold of each contract year: a fraction for a ratio, and otherwise in kWh or hours."""
        stated = self.min or self.min_pct or 0
        return [value / (1 if self.min else 100) for value in (stated if isinstance(stated, list) else [stated])]

    def required_in(self, year: int) -> float:
        """The threshold in a contract year, of which the first is 0. It is in the unit of `thresholds`, and at least 0.

        With the last listed threshold T, the yearly decline r as a fraction and n years since the list ended, it is
        T (1 − r)ⁿ for `compound`, T (1 − r n) for `linear`, and T − r n for `points`.
        """
        listed, rate = self.thresholds, self.decline_pct_per_year / 100
        last, years_since = listed[min(year, len(listed) - 1)], max(year + 1 - len(listed), 0)
        declined = {
            "compound": last * (1 - rate) ** years_since,
            "linear": last * (1 - rate * years_since),
            "points": last - rate * years_since,
        }
        return max(declined[self.decline], 0)

    @property
    def can_excuse(self) -> bool:
        """Whether the metric is one from which excused events can be taken out."""
        return self.metric not in ("availability_time", "availability_energy", "dc_energy_kwh", *OF_DEVICES)

    def treatment(self, of_availability: str) -> Treatment | None:
        """Whether excused time is `excluded` from the period or `deemed` to have produced. None if none is excused.

        `excused_time` decides. Without it, contractual availability follows `of_availability`, which is the plant's
        `availability.excused`. Any other metric excuses only if the guarantee has a term on that. Energy and yield
        are then deemed, and a ratio is excluded.
        """
        if self.metric in CONTRACTUAL:
            return self.excused_time or ("excluded" if of_availability == "excluded" else "deemed")
        if self.can_excuse and (self.excused_time or self.excused or self.maintenance_hours is not None):
            return self.excused_time or ("deemed" if self.metric in AMOUNTS else "excluded")
        return None

    def excuses(self, category: str | None, is_marked: bool) -> bool:
        """Whether an event of this category is excused. `is_marked` says that the log or a review calls it excused.

        Scheduled maintenance is excused if there is an allowance for it, which the caller applies. Where the contract
        lists categories, the list decides, and the mark counts only for an event without a category.
        """
        if self.maintenance_hours is not None and category == MAINTENANCE:
            return True
        return category in self.excused if self.excused and category else is_marked

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        needed, other = ("min", "min_pct") if self.metric in AMOUNTS else ("min_pct", "min")
        if getattr(self, needed) is None or getattr(self, other) is not None:
            raise ValueError(f"a guarantee on {self.metric} takes {needed}")
        if (self.end and not self.start) or (self.start and not self.end and self.period == "year"):
            raise ValueError("give both start and end, or neither. For years from a start, set period: contract_year")
        if not self.start and (self.period == "contract_year" or len(self.thresholds) > 1 or self.decline_pct_per_year):
            raise ValueError("contract years count from start, so give that, with period: contract_year")
        if self.start and self.end and first_instant(self.start) > first_instant(self.end):
            raise ValueError("start is after end. Swap them")
        if self.decline == "points" and self.metric in AMOUNTS:
            raise ValueError(f"{self.metric} has no percentage points. Set decline: linear or compound")
        return self


class EnergyTest(Period):
    """Measured energy against the agreed model's in the measured weather."""

    guarantee_pct: Percent = 100.0
    judged_on: Literal["all_in", "without_external", "in_service"] = "all_in"
    """Which index must reach the guarantee."""
    external: OneOrMore[Category] = Field(
        default_factory=lambda: ["requested_shutdown", "out_of_electrical_specification", "force_majeure"]
    )
    """The categories of event whose cause lies outside the plant."""
    allowances: Allowances = Allowances()
    min_coverage_pct: Annotated[float, Field(ge=0, le=100)] = 90.0
    documentation: Documentation = Documentation()
