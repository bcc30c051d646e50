"""The plant file's `sections` block."""

from typing import Annotated

from pydantic import Field

from pvfleet.schemas.base import Names, Positive, Settings
from pvfleet.schemas.capacity import ConditionSettings
from pvfleet.schemas.sources import Model
from pvfleet.schemas.system import Tracker


class Section(Settings):
    """A part of the plant with one orientation. Each list names the section's columns among those of that channel."""

    dc_kw: Positive
    ac_kw: Positive | None = None
    bifacial_share: Annotated[float, Field(ge=0, le=1)] | None = None
    tracker: Tracker | None = None
    poa: Names
    power: Names | None = None
    """Its meters or inverters. They are needed for a test `by_section`."""
    poa_rear: Names | None = None
    inverter_power: Names | None = None
    t_ambient: Names | None = None
    t_module: Names | None = None
    wind: Names | None = None
    model: Model | None = None
    target_kw: Positive | None = None
    reporting_conditions: ConditionSettings | None = None
