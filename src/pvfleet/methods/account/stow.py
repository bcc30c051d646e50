"""Trackers that leave the sun together. The pyranometer rides on them, so power still follows it, and PR is blind."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.healthy.scatter import scatter_of
from pvfleet.methods.healthy.sky import sky_of
from pvfleet.methods.healthy.surface import Surface
from pvfleet.methods.quality.combine import site_sensors
from pvfleet.methods.quality.flags import unless_invalid
from pvfleet.methods.sun import Orientation, in_plane, sky_from, sun_over
from pvfleet.methods.thermal import STC_IRRADIANCE, SUNNY_W_M2
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

_MIN_GHI_W_M2 = SUNNY_W_M2 / 2
"""Trackers are compared with the sun only while the horizontal irradiance is above this many W/m²."""
_MIN_DAYS = 10
"""The pyranometers can show a stow only in a year of data with at least this many days of both `poa` and `ghi`."""
_MIN_DEFICIT = 0.15
"""The trackers may have left the sun if ln(typical / measured irradiance) is above this, even for the brightest
pyranometer."""
_MIN_DEFICIT_SCATTERS = 3.0
"""The deficit of in-plane irradiance must also be more than this many times its scatter."""
_CLEAR_SHARE = 0.85
"""A deficit counts if the horizontal irradiance is above this share of the clear sky's."""
_BELOW_HORIZONTAL_SHARE = 0.8
"""Under any other sky, a deficit counts only if the plane gets less than this share of the horizontal irradiance. A
bright cloud cover leaves it about as much as the horizontal."""
_MIN_HOURS = 1.0
"""A run of records must show the deficit for at least this many hours."""
_STILL_OFF_DEFICIT = 0.03
"""The trackers have not come back while ln(typical / measured irradiance) is above this."""
_MAX_MISFIT_SHARE = 0.1
"""One fixed angle must fit the run's irradiance to within this share."""
_MAX_MISFIT_OF_DEFICIT_SHARE = 0.3
"""The misfit of that fixed angle must also be under this share of the missing irradiance."""

_SEASONS = 4
_ANGLES_DEG = range(-60, 61, 10)  # east is negative


def missed_light(records: pl.DataFrame, plant: Plant) -> Floats:
    """For each record of daylight, the irradiance that tracking would give over the measured. It is 1 while they track.

    This needs a tracker, coordinates, `poa` and `ghi`, at a plant without `sections`. The typical ratio of in-plane
    irradiance to that transposed from the horizontal sensor is learned as a `Surface`. A run of records must fall short
    of it, and fit one fixed angle far better.
    """
    factors, position, tracker = np.ones(records.height), plant.site.position, plant.system.tracker
    if not (tracker and position and {"poa", "ghi"} <= plant.channels) or plant.sections:
        return factors
    has_both = (records["ghi"] > _MIN_GHI_W_M2) & (records["poa"] > 0)
    is_known = (has_both & records["stand_in"].is_null()).fill_null(False)
    rows = records.filter(is_known)
    if rows["day"].n_unique() < _MIN_DAYS:
        return factors
    sun, poa, seconds = sun_over(rows, *position), rows["poa"].to_numpy(), rows["seconds"].to_numpy()
    # One row that stalls, or a cloud over one mast, leaves the other pyranometers in the sun.
    brightest = rows.select(pl.max_horizontal("poa", *map(unless_invalid, site_sensors(rows.columns, "poa", plant))))[
        "poa"
    ]
    light, sky = sky_from(rows["ghi"].to_numpy(), sun), sky_of(rows, rows["ghi"].to_numpy())
    tracked = in_plane(light, sun, Orientation(tracker=tracker)).clip(1)
    surface = Surface(sky, _SEASONS)
    (coefficients,) = surface.fit(np.log(poa / tracked)[None], tracked / STC_IRRADIANCE * sky.quarters * sky.steadiness)
    shape, level = surface.shape_and_level(coefficients, tracked)
    typical = shape * np.median(level) * tracked
    deficit = np.log(typical / poa)
    min_deficit = np.maximum(_MIN_DEFICIT_SCATTERS * scatter_of(-deficit[None], sky), _MIN_DEFICIT)
    is_short = np.log(typical / brightest.to_numpy()) > min_deficit
    is_short &= (sky.clearness > _CLEAR_SHARE) | (poa < _BELOW_HORIZONTAL_SHARE * rows["ghi"].to_numpy())
    run = ((deficit <= _STILL_OFF_DEFICIT) | ~sky.adjoins).cumsum()
    missed = np.ones(rows.height)
    for number in np.flatnonzero(np.bincount(run, is_short * seconds) >= _MIN_HOURS * HOUR):
        part = np.flatnonzero((run == number) & (deficit > _STILL_OFF_DEFICIT))
        planes = (Orientation(abs(angle), 90 if angle < 0 else 270) for angle in _ANGLES_DEG)
        misfit = min(np.abs(in_plane(light[part], sun[part], plane) - poa[part]).sum() for plane in planes)
        if misfit < min(
            _MAX_MISFIT_OF_DEFICIT_SHARE * (typical - poa)[part].sum(), _MAX_MISFIT_SHARE * poa[part].sum()
        ):
            missed[part] = np.exp(deficit[part])
    factors[is_known.to_numpy()] = missed
    return factors
