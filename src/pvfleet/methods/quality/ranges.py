"""Readings that cannot be real.

These limits are physical. Table 1 of IEC TS 61724-2 has narrower ones, which choose stable records for a test and
would throw real energy out of a sum.
"""

from math import inf

from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.plant import Plant

_WEATHER_LIMITS = {
    "poa": (-50.0, 1800.0),
    "ghi": (-50.0, 1800.0),
    "poa_rear": (-50.0, 1000.0),
    "t_ambient": (-60.0, 60.0),
    "t_module": (-60.0, 100.0),
    "wind": (-0.5, 60.0),
}
"""A reading of weather is flagged `range` outside these limits, in W/m², °C or m/s. Irradiance reaches about 1500 W/m²
at the edges of clouds. `validation.ranges` replaces them."""
POWER_LIMITS = (-0.1, 1.5)
"""A reading of power is flagged `range` outside these multiples of the nameplate. `validation.ranges` replaces them."""


def valid_range(channel: str, plant: Plant) -> tuple[float, float]:
    """The lowest and the highest valid reading of a channel, in its unit.

    `validation.ranges` overrides either limit. Without a nameplate, power has no other limits. Of the auxiliary
    channels only temperatures have any.
    """
    if CHANNELS[channel].is_auxiliary:
        return _WEATHER_LIMITS["t_module"] if CHANNELS[channel].quantity == "temperature" else (-inf, inf)
    rating = plant.system.rating_kw
    if channel == "power_dc":
        rating = plant.system.dc_kw
    low, high = _WEATHER_LIMITS.get(channel) or (
        (POWER_LIMITS[0] * rating, POWER_LIMITS[1] * rating) if rating else (-inf, inf)
    )
    for name, limits in plant.validation.ranges.items():
        if name == channel:
            return low if limits.min is None else limits.min, high if limits.max is None else limits.max
    return low, high
