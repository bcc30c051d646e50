"""A meter that the inverters do not bear out."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.caveats import Caveat
from pvfleet.methods.thermal import SUNNY_W_M2

_MIN_METER_RATIO = 0.95
"""A meter that reads less than this share of the inverters' sum gets a warning. The inverters' readings are good to
2 %, and AC losses take 1 to 3 %."""
_MAX_METER_RATIO = 1.02
"""A meter that reads more than this many times the inverters' sum is a caveat on a verdict."""
_TYPICAL_METER_RATIO = 0.98
"""The caveat on a meter reaches to the value that would make it read this share of the inverters' sum."""
_INCOMPLETE_LIST_RATIO = 1.1
"""A meter that reads at least this many times the inverters' sum gets no caveat. The plant file then lists only some of
the inverters."""

_ALL_RUN_IN_SUN = (
    (pl.col("poa") > SUNNY_W_M2) & (pl.col("power") > 0) & (pl.col("inverter_power") > 0) & (pl.col("down_share") == 0)
)
METER_OVER_INVERTERS = pl.when(_ALL_RUN_IN_SUN).then(pl.col("power") / pl.col("inverter_power")).median()


def meter_caveats(ratio: float | None) -> Iterator[Caveat]:
    """The caveat, if any, on a meter that reads `ratio` times the inverters' sum (`METER_OVER_INVERTERS`).

    A meter cannot pass more than the inverters make, so a high ratio can make a verdict invalid. A low one only warns,
    since the losses may be real.
    """
    remedy = "Check the calibration of both, and correct the one that is wrong with scale."
    if ratio and _MAX_METER_RATIO < ratio < _INCOMPLETE_LIST_RATIO:
        what = f"The meter reads {100 * (ratio - 1):.1f} % more than the inverters make."
        yield Caveat(what, f"{remedy} Or list the inverters that are missing.", _TYPICAL_METER_RATIO / ratio, 1)
    elif ratio and ratio < _MIN_METER_RATIO:
        what = f"The meter reads {100 * (1 - ratio):.1f} % less than the inverters make, which is a lot for AC losses."
        yield Caveat(what, remedy, 1, _TYPICAL_METER_RATIO / ratio, is_binding=False)
