"""The filters that a capacity test can declare."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from pvfleet.schemas.base import MINUTE, Clock, NotNegative, Period, Positive, Seconds, Settings
from pvfleet.schemas.expression import parse_condition

IRRADIANCE_FLOOR = 400.0  # W/m², Swami et al. 3.3
CLIPPING_PCT = 98.0  # of the AC rating, Swami et al. 3.3
STABILITY_PCT = 5.0  # IEC TS 61724-2 Table 1
_Count = Annotated[int, Field(ge=0)]


class Missing(Settings):
    """Drops records that lack a regression variable. It always runs first, declared or not."""

    channels: list[Literal["power_dc", "inverter_power", "poa_rear", "ghi", "t_module", "wind"]] = Field(
        default_factory=list
    )
    """Further channels that a record must have."""


class Irradiance(Settings):
    """Keeps records within these limits, in W/m². The model side takes the same limits."""

    min: NotNegative = IRRADIANCE_FLOOR
    max: Positive | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.max is not None and self.max <= self.min:
            raise ValueError(f"max ({self.max:g}) must be above min ({self.min:g})")
        return self


class Clipping(Settings):
    """Drops records near the AC rating."""

    above_pct: Annotated[float, Field(gt=10, le=150)] = CLIPPING_PCT
    """The limit, in percent of `system.ac_kw`."""
    above_kw: Positive | None = None
    """The limit in kW. It wins over `above_pct`."""
    judge: Literal["mean", "peak"] = "mean"
    """`peak` also drops an interval that clipped only for a part, or in which one inverter did."""


class Plateau(Settings):
    """Drops records in which power is limited: by curtailment, declared or detected, or by clipping at any level."""


class Derating(Settings):
    """Drops records in which power stops following the irradiance, as under an unsteady limit or thermal derating."""


class SensorFault(Settings):
    """Drops days with a covered pyranometer, stalled trackers, a shifted clock, or a loose module sensor in use."""


class WorkingSensors(Settings):
    """Drops records in which fewer sensors of a channel than this have a reading."""

    poa: _Count = 0
    poa_rear: _Count = 0
    t_ambient: _Count = 0
    t_module: _Count = 0
    wind: _Count = 0

    @model_validator(mode="after")
    def _asks_for_some(self) -> Self:
        if not any(count for _, count in self):
            raise ValueError("give the least number for a channel, like {poa: 2}")
        return self


class RollingStability(Settings):
    """Drops a record if the window around it varies by more than these percentages of its mean."""

    window: Seconds = 45 * MINUTE
    measure: Literal["deviation", "range"] = "deviation"
    """The standard deviation, or the highest less the lowest."""
    irradiance_pct: Positive | None = STABILITY_PCT
    power_pct: Positive | None = None


class Stability(Settings):
    """Drops records whose standard deviation within the interval is above this share of their mean."""

    irradiance_pct: Positive | None = STABILITY_PCT
    power_pct: Positive | None = STABILITY_PCT


class SensorDisagreement(Settings):
    """Drops records in which redundant sensors are further apart than this."""

    irradiance_pct: Positive | None = 5.0
    t_ambient_c: Positive | None = 4.0


class InverterOutage(Settings):
    """Drops records in which an inverter, or the whole plant, is down, or declared to be."""


class Exclude(Period):
    """Drops every record that touches an agreed period."""

    reason: Annotated[str, Field(min_length=1)]


class TimeOfDay(Settings):
    """Keeps records that start between these site times, both included."""

    start: Clock
    end: Clock
    drop: bool = False
    """Drop those records instead, as for a shadow at a known hour."""


class Residuals(Settings):
    """Drops records further from a first regression than this many standard deviations."""

    sigma: Annotated[float, Field(ge=1)] = 3.0


class Expression(Settings):
    """A condition of yours on the channels. Give `keep` or `drop`."""

    keep: str | None = None
    drop: str | None = None
    reason: str | None = None

    @field_validator("keep", "drop")
    @classmethod
    def _parses(cls, text: str | None) -> str | None:
        if text is not None:
            parse_condition(text)
        return text

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if (self.keep is None) == (self.drop is None):
            raise ValueError('give either keep or drop, like {keep: "wind < 10"}')
        return self


class ClearSky(Settings):
    """Keeps records under a clear sky, by the method of Reno and Hansen."""


class Backtracking(Settings):
    """Drops records in which the trackers backtrack, on the model side too."""


class PowerFactor(Settings):
    """Drops records with a lower power factor, leading or lagging."""

    min: Annotated[float, Field(gt=0, le=1)] = 0.99


class Range(Settings):
    """Keeps records within the ranges of IEC TS 61724-2 Table 1. Its range of irradiance replaces the band."""

    t_ambient: tuple[float, float] = (-10, 50)
    wind: tuple[float, float] = (0.5, 15)
    power_pct: tuple[float, float] = (-1, 102)
    """The range of power, in percent of `system.ac_kw`."""


class DeadValue(Settings):
    """Drops records whose value moves by less than this (IEC TS 61724-2 Table 1). Null switches a rule off."""

    irradiance: NotNegative | None = 1e-4
    t_ambient: NotNegative | None = 1e-4
    wind: NotNegative | None = 1e-4
    power_pct: NotNegative | None = 0.1
    """The least change of power over three records, in percent. It applies only to unconstrained records."""


class AbruptChange(Settings):
    """Drops records that differ from the record before by more than this, in °C or m/s (IEC TS 61724-2 Table 1)."""

    t_ambient: Positive = 4.0
    wind: Positive = 10.0


class InverterStatus(Settings):
    """Drops records in which only some inverters are constrained, or their state changes (IEC TS 61724-2 Table 1)."""


class Filter(Settings):
    """One entry of a filter list: a name, or a name with settings."""

    missing: Missing | None = None
    irradiance: Irradiance | None = None
    clipping: Clipping | None = None
    plateau: Plateau | None = None
    derating: Derating | None = None
    sensor_fault: SensorFault | None = None
    working_sensors: WorkingSensors | None = None
    stability: Stability | None = None
    rolling_stability: RollingStability | None = None
    sensor_disagreement: SensorDisagreement | None = None
    inverter_outage: InverterOutage | None = None
    exclude: Exclude | None = None
    time_of_day: TimeOfDay | None = None
    residuals: Residuals | None = None
    expression: Expression | None = None
    clear_sky: ClearSky | None = None
    backtracking: Backtracking | None = None
    power_factor: PowerFactor | None = None
    range: Range | None = None
    dead_value: DeadValue | None = None
    abrupt_change: AbruptChange | None = None
    inverter_status: InverterStatus | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_name(cls, entry: object) -> object:
        if isinstance(entry, Filter):
            return entry
        if isinstance(entry, str):
            return {entry: {}}
        if not isinstance(entry, dict) or len(entry) != 1:
            raise ValueError("each entry is one filter, like: - irradiance: {min: 400}")
        return {name: {} if settings is None else settings for name, settings in entry.items()}

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [{"enum": list(cls.model_fields)}, handler(schema)]}

    @property
    def name(self) -> str:
        return next(name for name, settings in self if settings is not None)

    @property
    def settings(self) -> Settings:
        settings: Settings = getattr(self, self.name)
        return settings


def default_filters(method: str, floor: float) -> list[Filter]:
    """The filters of a test that lists none, in order. `floor` is the lowest irradiance that is kept, in W/m²."""
    astm = [
        "inverter_outage",
        {"clipping": {"judge": "peak"}},
        "plateau",
        "stability",
        "sensor_disagreement",
        "derating",
        "residuals",
    ]
    iec = [
        "range",
        "dead_value",
        "abrupt_change",
        "stability",
        "inverter_outage",
        "plateau",
        "inverter_status",
        "derating",
    ]
    return [
        Filter.model_validate(entry)
        for entry in [{"irradiance": {"min": floor}}, "sensor_fault", *(astm if method == "astm_e2848" else iec)]
    ]
