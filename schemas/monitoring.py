"""The plant file's `monitoring` block: the instruments behind the data."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pvfleet.schemas.base import Moment, NotNegative, Seconds, Settings
from pvfleet.schemas.channels import named

MonitoringClass = Literal["A", "B", "C"]
# Expanded uncertainties by class: Bahrain guidelines Tables 7, 8 and 12, and Annex B.2 to B.4. Where class C has no
# limit, the values are pvfleet's. They are in percent for irradiance and power, and otherwise in °C or m/s.
CLASS_UNCERTAINTY: dict[str, dict[str, float]] = {
    "A": {
        "poa": 3.0,
        "poa_rear": 10.0,
        "power": 0.2,
        "inverter_power": 2.0,
        "t_ambient": 1.0,
        "t_module": 2.0,
        "wind": 0.5,
    },
    "B": {
        "poa": 8.0,
        "poa_rear": 15.0,
        "power": 0.5,
        "inverter_power": 3.0,
        "t_ambient": 1.0,
        "t_module": 2.0,
        "wind": 0.5,
    },
    "C": {
        "poa": 10.0,
        "poa_rear": 20.0,
        "power": 2.0,
        "inverter_power": 5.0,
        "t_ambient": 2.0,
        "t_module": 3.0,
        "wind": 1.0,
    },
}


class Instrument(Settings):
    """What is known of one instrument."""

    uncertainty: NotNegative | None = None
    """The expanded (95 %) uncertainty: in percent for irradiance and power, and otherwise in °C or m/s."""
    model: str | None = None
    location: str | None = None
    calibrated: Moment | None = None
    laboratory: str | None = None


class Monitoring(Settings):
    """The monitoring system and its instruments."""

    accuracy_class: MonitoringClass = "A"
    """The class by IEC 61724-1. It gives the uncertainty of instruments that state none."""
    edition: Literal[2017, 2021] = 2017
    """The edition of IEC 61724-1 that the class is checked against. That of 2021 has no class C."""
    sampling_interval: Seconds | None = None
    """How often the logger samples, as against how often it records."""
    instruments: dict[str, Instrument] = Field(default_factory=dict)
    """The instruments, each under its column's name or a glob."""

    @model_validator(mode="after")
    def _class_exists(self) -> Self:
        if (self.edition, self.accuracy_class) == (2021, "C"):
            raise ValueError("the edition of 2021 has no class C. Its lowest is B")
        return self

    @property
    def class_label(self) -> str:
        """The class as a report names it, such as "class A, assumed"."""
        return f"class {self.accuracy_class}" + ("" if "accuracy_class" in self.model_fields_set else ", assumed")

    def instrument(self, sensor: str) -> Instrument:
        """What `instruments` says of a sensor. Where several entries name it, the later one wins key by key."""
        entries = (entry for pattern, entry in self.instruments.items() if named([sensor], [pattern]))
        return Instrument.model_validate(
            {key: getattr(entry, key) for entry in entries for key in entry.model_fields_set}
        )
