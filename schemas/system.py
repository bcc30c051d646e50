"""The plant file's `system` block."""

from typing import Annotated, Literal

from pydantic import Field

from pvfleet.schemas.base import Positive, Settings


class Tracker(Settings):
    """A single-axis tracker with a horizontal north-south axis."""

    max_angle: Annotated[float, Field(gt=0, le=90)] = 55.0
    """The largest rotation from the horizontal, in degrees."""
    gcr: Annotated[float, Field(gt=0, lt=1)] = 0.33
    """The ground coverage ratio."""
    backtrack: bool = True
    positive_towards: Literal["west", "east"] | None = None
    """Where the modules face at a positive `tracker_angle`. By default it is found from the angles' daily course."""


class Thermal(Settings):
    """The Sandia temperature model. The defaults are for glass and polymer on an open rack."""

    a: Annotated[float, Field(ge=-5, le=-2)] = -3.56
    b: Annotated[float, Field(ge=-0.3, le=0)] = -0.075
    delta_t: Annotated[float, Field(ge=0, le=15)] = 3.0
    """How much warmer the cell is than the module's back, at 1000 W/m²."""


class System(Settings):
    """The plant's ratings, modules and mounting."""

    dc_kw: Positive | None = None
    """The modules' nameplate at STC, before any capacity_change among the events."""
    ac_kw: Positive | None = None
    """The AC rating: the inverters', or the grid limit if that is lower."""
    gamma_pct_per_c: Annotated[float, Field(ge=-1.5, le=-0.05)] | None = None
    """The modules' power temperature coefficient, such as -0.37."""
    bifaciality: Annotated[float, Field(ge=0, le=1)] | None = None
    bifacial_share: Annotated[float, Field(ge=0, le=1)] = 1.0
    """The share of the DC capacity that is bifacial."""
    inverter_ac_kw: Positive | None = None
    """The rating of one inverter, if all are alike."""
    tilt: Annotated[float, Field(ge=0, le=90)] | None = None
    """The tilt of a fixed array, in degrees. It is fitted if it is left out and there is no `poa` sensor."""
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """In degrees east of north. If it is left out, an array with a `tilt` faces the equator."""
    tracker: Tracker | None = None
    """For an array on trackers. Write {} for the default tracker."""
    thermal: Thermal = Thermal()
    losses_pct: Annotated[float, Field(ge=0, lt=60)] = 10.0
    """The losses from the nameplate to the meter, without temperature, soiling and outages.

    They give expected power if there is no model.
    """

    @property
    def rear_factor(self) -> float:
        """What rear irradiance counts for beside front irradiance: bifaciality × bifacial share."""
        return (self.bifaciality or 0.0) * self.bifacial_share

    @property
    def rating_kw(self) -> float | None:
        """The larger of the DC and the AC rating. Readings of power are checked for plausibility against it."""
        return max(filter(None, (self.dc_kw, self.ac_kw)), default=None)
