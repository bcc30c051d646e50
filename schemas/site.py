"""The plant file's `site` block."""

from typing import Annotated

from pydantic import Field

from pvfleet.schemas.base import Settings, Zone


class Site(Settings):
    """Where the plant is."""

    timezone: Zone | None = None
    """Days, months and test windows are cut in this zone. A name such as America/Chicago, or UTC-6."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """In degrees. North is positive."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """In degrees. East is positive."""
    altitude_m: Annotated[float, Field(ge=-500, le=7000)] = 0.0

    @property
    def zone(self) -> str:
        return self.timezone or "UTC"

    @property
    def position(self) -> tuple[float, float] | None:
        """The latitude and the longitude, or None unless both are given."""
        return None if self.latitude is None or self.longitude is None else (self.latitude, self.longitude)
