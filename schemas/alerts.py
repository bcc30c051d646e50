"""`_alerts.yaml`: which alerts are sent, and where to."""

from typing import Annotated

from pydantic import Field

from pvfleet.schemas.base import Names, Settings

# These count as open until they are mended. Any other finding is over once the plant's later data is without it.
LASTING_FINDINGS = (
    "files_lost",
    "source_failed",
    "implausible_unit",
    "energy_mismatch",
    "sensor_drift",
    "step",
    "decline_speeds_up",
)
SERIOUS_FINDINGS = (
    *LASTING_FINDINGS,
    "plant_down",
    "inverter_down",
    "output_drop",
    "tracker_stall",
    "stuck_sensor",
    "underperformance",
)


class Alerts(Settings):
    urls: Names
    """Where to send them, as Apprise URLs. ${NAME} stands for that environment variable."""
    findings: list[str] = Field(default_factory=lambda: list(SERIOUS_FINDINGS))
    """The kinds of finding that raise an alert. `underperformance` stands for such events on the work list."""
    degradation_below_pct_per_year: Annotated[float, Field(ge=-20, lt=0)] | None = -2.0
    """A headline degradation rate below this raises an alert. Null switches that off."""
