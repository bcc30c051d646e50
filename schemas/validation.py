"""The plant file's `validation` block."""

from typing import Annotated, Literal

from pydantic import Field

from pvfleet.schemas.base import HOUR, Seconds, Settings


class ValidRange(Settings):
    """The lowest and the highest valid reading of a channel."""

    min: float | None = None
    max: float | None = None


class Validation(Settings):
    """How readings are checked, and what is done about gaps."""

    missing: Literal["omit", "interpolate"] = "omit"
    """How energy and PR treat missing and invalid data. Capacity tests always omit it."""
    max_gap: Annotated[Seconds, Field(le=6 * HOUR)] = HOUR
    """The longest gap that is interpolated."""
    checks: list[Literal["range", "dead", "abrupt", "disagreement"]] = Field(
        default=["range", "dead", "abrupt", "disagreement"]
    )
    """The checks that flag readings."""
    ranges: dict[
        Literal["power", "power_dc", "inverter_power", "poa", "poa_rear", "ghi", "t_ambient", "t_module", "wind"],
        ValidRange,
    ] = Field(default_factory=dict)
    """Limits of a valid reading, in kW, W/m², °C and m/s."""
