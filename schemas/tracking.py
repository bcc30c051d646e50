"""The plant file's `tracking` and `soiling_station` blocks."""

from typing import Annotated, Literal

from pydantic import Field

from pvfleet.schemas.base import Moment, NotNegative, Positive, Settings


class TrendConditions(Settings):
    """The reporting conditions of the monthly capacities, in W/m², °C and m/s."""

    poa: Annotated[float, Field(ge=300, le=1400)]
    t_ambient: Annotated[float, Field(ge=-30, le=50)]
    wind: Annotated[float, Field(ge=0, le=20)]


class Inference(Settings):
    """What pvfleet may conclude from a shortfall alone. What a reading or the log shows always counts."""

    outage: bool = True
    curtailment: bool = True
    snow: bool = True
    underperformance: bool = True
    step: bool = True

    @property
    def switched_off(self) -> list[str]:
        return [kind for kind, is_on in self if not is_on]


class Tracking(Settings):
    """The settings of long-term performance tracking."""

    module_temperature: Literal["auto", "measured", "modelled"] = "auto"
    """`auto` takes the measured module temperature, unless it is often missing."""
    reference_temperature_c: Annotated[float, Field(ge=-10, le=80)] | None = None
    """The reference module temperature of `pr_annual_eq`. By default it comes from the model's year."""
    trend_conditions: TrendConditions | None = None
    """The conditions at which monthly capacities are compared. By default, the first year's typical ones, rounded."""
    silent_after_days: Positive | None = 3.0
    """A plant counts as silent after this many days without new data. Null is for a plant whose data has ended."""
    infer: Inference = Inference()
    """Switches for each kind of inference, like {snow: false}."""


class SoilingStation(Settings):
    """A clean and a soiled reference device (IEC 61724-1, as in Annex B.5 of the Bahrain guidelines)."""

    clean_isc_a: Positive
    """The clean device's short-circuit current at STC."""
    soiled_isc_a: Positive | None = None
    """The soiled device's short-circuit current at STC when clean. It applies until the first calibration."""
    soiled_pmax_w: Positive | None = None
    """The soiled device's maximum power at STC when clean. It applies until the first calibration."""
    calibrations: list[Moment] = Field(default_factory=list)
    """Days on which the soiled device was clean. Each one's readings calibrate it from then on."""
    alpha_pct_per_c: Annotated[float, Field(ge=-0.1, le=0.2)] = 0.05
    """The devices' temperature coefficient of current."""
    gamma_pct_per_c: Annotated[float, Field(ge=-1.5, le=-0.05)] | None = None
    """The soiled device's temperature coefficient of power. The system's by default."""
    min_irradiance: NotNegative = 200.0
    """Only readings from this irradiance up are used, in W/m²."""
    hours_from_noon: Annotated[float, Field(gt=0, le=12)] | None = None
    """Use only this much time on either side of solar noon."""
