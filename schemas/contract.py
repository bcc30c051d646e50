"""What the parties to a capacity test agree on, beyond the arithmetic."""

from typing import Annotated

from pydantic import Field

from pvfleet.schemas.base import Moment, Period, Positive, Settings

Percent = Annotated[float, Field(ge=0, lt=50)]


class Allowances(Settings):
    """Agreed losses, taken off the target."""

    soiling_pct: Percent = 0.0
    degradation_pct: Percent = 0.0
    soiling_is_extra: bool = False
    """The parties allow `soiling_pct` on top of the soiling that the model already has."""

    @property
    def factor(self) -> float:
        """The share of the target that is left: (1 − soiling) × (1 − degradation)."""
        return (1 - self.soiling_pct / 100) * (1 - self.degradation_pct / 100)


class Contract(Settings):
    """The tolerances, damages and retests of a capacity test (Swami et al. 4.4 and 4.8)."""

    tolerance_pct: Percent | None = None
    """Another way to give the guarantee: 3 means guarantee_pct: 97."""
    upper_tolerance_pct: Percent | None = None
    """For a two-sided tolerance: 5 means that a ratio above 105 % fails too."""
    max_credit_pct: Percent | None = None
    """The most U95 that `credit_uncertainty` adds, in percent of the measured capacity."""
    reject_below_pct: Annotated[float, Field(ge=10, le=150)] | None = None
    """Below this ratio the owner may reject the plant."""
    price: Positive | None = None
    """The contract price. Damages are this times the shortfall of the ratio below the guarantee."""
    currency: str = ""
    damages_below_pct: Annotated[float, Field(ge=10, le=150)] | None = None
    """Damages are due only below this ratio. The guarantee by default."""
    damages_cap_pct: Annotated[float, Field(gt=0, le=100)] = 100.0
    """Damages are at most this percentage of the price."""
    cure_days: Annotated[int, Field(ge=0, le=3650)] = 30
    """A retest may end up to this many days after the end of a failed test."""
    max_retests: Annotated[int, Field(ge=0)] | None = None
    """How many valid retests may replace a failed test."""


class Documentation(Settings):
    """Free text for the plan and the report (IEC TS 61724-2, clauses 7 and 8)."""

    revision: str | int | None = None
    """The document's revision. By default it is the result's version in the history."""
    date: Moment | None = None
    """The date of issue. By default it is the day on which that version was computed."""
    purpose: str | None = None
    tester: str | None = None
    """The party that does the test."""
    parties: dict[str, str] = Field(default_factory=dict)
    """Each party's role, with its contact and duties."""
    address: str | None = None
    equipment: str | None = None
    """Number, make and model of modules and inverters, and the array's orientation."""
    boundary: str | None = None
    """The meter and sensors that bound the test."""
    parasitic_loads: str | None = None
    operation: str | None = None
    """How the plant is run, and how the array and sensors are cleaned."""
    data_concerns: str | None = None
    """Known shading and the like."""
    model_basis: str | None = None
    """The model's software, version, weather and assumptions, and where its files are kept."""
    attachments: str | None = None
    """Where cut sheets, certificates, photographs and cleaning records are."""
    deviations: list[str] = Field(default_factory=list)


class AcLossTest(Period):
    """Losses from the inverters to the meter (Swami et al. 4.5)."""

    max_pct: Positive = 2.0
    valid_days: Annotated[int, Field(ge=1)] = 2
