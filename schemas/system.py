"""The plant file's `system` block."""

from typing import Annotated, Literal

from pydantic import Field

from pvfleet.schemas.base import Positive, Settings


class Tracker(Settings):
    max_angle: Annotated[float, Field(gt=0, le=90)] = 55.0
    gcr: Annotated[float, Field(gt=0, lt=1)] = 0.33
    """The ground coverage ratio."""
    backtrack: bool = True
    positive_towards: Literal["west", "east"] | None = None
    """Where the modules face at a positive `tracker_angle`. By default, the angles' daily course shows it."""


class Thermal(Settings):
    """The Sandia temperature model. The defaults are for glass and polymer on an open rack."""

    a: Annotated[float, Field(ge=-5, le=-2)] = -3.56
    b: Annotated[float, Field(ge=-0.3, le=0)] = -0.075
    delta_t: Annotated[float, Field(ge=0, le=15)] = 3.0
    """How much warmer the cell is than the module's back, at 1000 W/m²."""


class System(Settings):
    dc_kw: Positive | None = None
    """The modules' nameplate at STC, before any capacity_change among the events."""
    ac_kw: Positive | None = None
    """The AC rating: the inverters', or the grid limit if that is lower."""
    gamma_pct_per_c: Annotated[float, Field(ge=-1.5, le=-0.05)] | None = None
    """The modules' power temperature coefficient, such as -0.37."""
    bifaciality: Annotated[float, Field(ge=0, le=1)] | None = None
    bifacial_share: Annotated[float, Field(ge=0, le=1)] = 1.0
    """Of the DC capacity, where only some modules are bifacial."""
    inverter_ac_kw: Positive | None = None
    """The rating of one inverter, if all are alike."""
    tilt: Annotated[float, Field(ge=0, le=90)] | None = None
    """Of a fixed array, in degrees. It is needed only without a `poa` sensor, and fitted if left out."""
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """Degrees east of north. By default the array faces the equator."""
    tracker: Tracker | None = None
    """For a horizontal north-south axis. Write {} for the usual one."""
    thermal: Thermal = Thermal()
    losses_pct: Annotated[float, Field(ge=0, lt=60)] = 10.0
    """From the nameplate to the meter, without temperature, soiling and outages.

    It gives expected power if there is no model.
    """

    @property
    def rear_factor(self) -> float:
        return (self.bifaciality or 0.0) * self.bifacial_share

    @property
    def rating_kw(self) -> float | None:
        """The larger nameplate: the yardstick for what a meter can read."""
        return max(filter(None, (self.dc_kw, self.ac_kw)), default=None)
