"""Which inverters stand still, as against those that are silent while the meter shows them producing."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Indexes, Mask
from pvfleet.methods.healthy.peers import Expectation, Peers
from pvfleet.methods.healthy.sky import SkyState
from pvfleet.methods.thermal import SUNNY_W_M2

STANDSTILL = 0.02
"""The plant or an inverter stands still if it makes at most this share of what it would. An idle inverter reads a
little."""
RUNNING = 0.05
"""The plant does not stand still while an inverter makes more than this share of its highest power."""
_ARRAY_AT_WORK_SHARE = 5 * STANDSTILL
"""The plant does not stand still while `power_dc` is above this share of the healthy power."""
_UNSHADED_SHAPE = 0.7
"""The plant's stop must show in sunshine that reaches the modules. Where the shape is under this, irradiance is scaled
down in proportion."""
_MIN_COUNTER_TICKS = 2
"""The plant's stop must show in a record whose healthy power is more than this many ticks of a coarse counter."""
_AWAKE_SHARE = 0.07
"""An inverter's stop must show while it would make more than this share of its highest power, as about 80 W/m² give.
With less to gain, it may rightly sleep."""
_MIN_PARTIAL_STOP_SHARE = 0.1
"""The record before or after a stop holds a part of it if it lacks more than this share of its power."""
_MIN_PARTIAL_STOP_SCATTERS = 4.0
"""The record before or after a stop must also lack more than this many times the scatter."""
_MIN_DIP_SHARE = 0.25
"""A dip of an inverter's power in one or two records can be a trip if it takes more than this share."""
_MIN_DIP_SCATTERS = 1.5 * _MIN_PARTIAL_STOP_SCATTERS
"""A dip must also take more than this many times the scatter."""
_MIN_DIP_RECORDS = 6
"""A dip is a trip only if the days around have at least this many records of dips or brief stops. A lone dip may be a
cloud."""
_MIN_STOPPED_RECORDS = 2
"""A dip is a trip only if the days around have at least this many records of brief stops with no power at all."""
_NEAR_DAYS = 7
"""Dips and brief stops are counted over this many days on each side."""
_MIN_BALANCE_RECORDS = 20
"""The meter's ratio to the inverters' sum is measured if a year of data has at least this many records for it."""
_TYPICAL_METER_RATIO = 0.99
"""Where it cannot be measured, the meter's power is taken to be this share of the inverters' sum."""
_TYPICAL_METER_NOISE = 0.01
"""Where it cannot be measured, the standard deviation of the meter's ratio to the inverters is taken to be this."""
_METER_RATIO_RANGE = (0.9, 1.02)
"""If some inverter always reads zero, the meter's ratio to the rest is kept within this range. A meter that passes more
shows that the inverter is only silent."""
_MIN_INVERTER_NOISES = 6
"""The meter can tell a silent inverter from a stopped one if that inverter's power is more than this many times the
meter's noise, as averaged over the records."""

_LOAD_CLASSES = 5
_MAD_TO_SD = 1.5
# How many records count towards the averaging of the meter's noise: in a rolling median, and in a whole day's.
_MEDIAN_RECORDS, _MAX_AVERAGED_RECORDS = 5, 16


@dataclass(frozen=True)
class Stops:
    """The inverters' stops, by inverter and record, apart from the time in which the whole plant stands still."""

    off: Floats
    """The part of the record in which it is down."""
    silent: Mask
    """It reports nothing or zero, while it is known to produce."""
    is_shared: Mask
    """The meter lacks only a part of what these would make, so that part is shared among them."""
    is_presumed: Mask
    """No reading shows it down. It was so when it last reported."""
    at_meter: Floats
    """For each record, the meter's power over the inverters'."""


def plant_standstill(records: pl.DataFrame, peers: Peers, healthy_kw: Floats, shape: Floats, step_kw: float) -> Mask:
    """For each record, whether the plant makes next to nothing in a stop that shows in sunshine.

    `records` has `power` and `power_dc` in kW, and `poa` in W/m². Without a meter reading, the inverters' sum serves if
    all report. If an inverter or the array is at work meanwhile, its power goes to a battery or to the site's load. A
    counter that ticks in `step_kw` may only be waiting for its next tick.
    """
    all_report = (np.isfinite(peers.readings) | ~peers.in_service).all(axis=0) & peers.in_service.any(axis=0)
    power = records["power"].to_numpy()
    power = np.where(np.isnan(power) & all_report, np.nansum(peers.readings, axis=0), power)
    is_idle = (power <= STANDSTILL * healthy_kw) & ~(peers.readings > RUNNING * peers.most_kw).any(axis=0)
    is_idle &= ~(records["power_dc"].to_numpy() > _ARRAY_AT_WORK_SHARE * healthy_kw)
    on_modules = records["poa"].to_numpy() * np.minimum(shape / _UNSHADED_SHAPE, 1)
    is_sure = is_idle & (on_modules > SUNNY_W_M2) & (healthy_kw > _MIN_COUNTER_TICKS * step_kw)
    return _whole_stops(is_idle, is_sure, records["day"].to_physical().to_numpy())


def _whole_stops(is_idle: Mask, is_sure: Mask, day: Indexes) -> Mask:
    """Each stop that `is_sure` in sunshine, extended over the idle records around it.

    It takes in its whole run of idle records on that day. It goes on through a night only if the same run is sure both
    before and after.
    """
    if not is_sure.any():
        return is_sure
    run = (~is_idle).cumsum()
    sure_runs = np.where(is_sure, run, -1)
    is_sure_earlier = np.maximum.accumulate(sure_runs) == run
    is_sure_later = np.minimum.accumulate(np.where(is_sure, run, run[-1] + 1)[::-1])[::-1] == run
    run_within_day = (~is_idle | (np.diff(day, prepend=0) != 0)).cumsum()
    return np.asarray(is_idle & ((is_sure_earlier & is_sure_later) | np.isin(run_within_day, run_within_day[is_sure])))


def beside(mask: Mask, sky: SkyState) -> Mask:
    """The records that adjoin a marked one."""
    after, before = np.roll(mask, 1, axis=-1) & sky.adjoins, np.roll(mask & sky.adjoins, -1, axis=-1)
    return np.asarray((after | before) & ~mask)


def partial_stop(reached: Floats, scatter: Floats, is_edge: Mask) -> Floats:
    """The share of each record at the edge of a stop that belongs to the stop.

    It is 1 less the share of its healthy power that the record `reached`, if that shortfall is clear of the scatter.
    """
    min_shortfall = np.maximum(_MIN_PARTIAL_STOP_SHARE, _MIN_PARTIAL_STOP_SCATTERS * scatter)
    return np.where(is_edge & (1 - reached > min_shortfall), 1 - reached.clip(0), 0)


def inverter_stops(
    records: pl.DataFrame, peers: Peers, expected: Expectation, sky: SkyState, is_metered: Mask, presumed: Mask
) -> Stops:
    """Which inverters are down and which are only silent, in each record.

    An inverter is quiet if it reads nothing or next to nothing while its peers produce. The meter less the inverters
    that report shows what the quiet ones make, and what that lacks is down. Without a meter, a zero is taken as a stop
    and a blank is not, unless the inverter is `presumed` down.

    A stop must show in sunshine. It then takes in the dim records at its ends, a part of the records beside it, and the
    dips that `_trips` finds.
    """
    typical_kw, readings, power = expected.typical_kw, peers.readings, records["power"].to_numpy()
    is_due = peers.in_service & (typical_kw > 0)
    is_awake = is_due & (typical_kw > _AWAKE_SHARE * peers.most_kw) & ~(records["poa"].to_numpy() <= SUNNY_W_M2)
    zero, blank = is_due & (readings <= STANDSTILL * typical_kw), is_due & np.isnan(readings)
    reported_kw = np.nansum(readings, axis=0, where=~zero)
    is_metered = is_metered & np.isfinite(power)
    at_meter, noise = _meter_balance(
        power, reported_kw, is_metered & is_awake.any(axis=0), zero.any(axis=0), blank.any(axis=0)
    )
    zeros_kw, blanks_kw = (np.sum(typical_kw, axis=0, where=quiet, dtype=float) for quiet in (zero, blank))
    smallest_kw = np.min(typical_kw, axis=0, where=zero | blank, initial=np.inf)
    unreported = _unreported_share(
        power / at_meter - reported_kw, zeros_kw + blanks_kw, zero | blank, noise * reported_kw / smallest_kw, sky
    )
    is_settled = is_metered & np.isfinite(unreported)
    lacking_kw = np.where(is_settled, (1 - unreported) * (zeros_kw + blanks_kw), zeros_kw)
    off, is_shared = np.zeros(readings.shape, np.float32), np.zeros(readings.shape, bool)
    # The meter's shortfall is put down first to those that report zero, then to those that report nothing.
    for quiet, quiet_kw in ((zero, zeros_kw), (blank, blanks_kw)):
        half_of_one = np.min(typical_kw, axis=0, where=quiet, initial=np.inf) / 2
        share = np.where(lacking_kw > quiet_kw - half_of_one, 1, lacking_kw / quiet_kw) * (lacking_kw > half_of_one)
        off += quiet * np.nan_to_num(share)
        is_shared |= quiet & (share > 0) & (share < 1)
        lacking_kw = lacking_kw - np.nan_to_num(share) * quiet_kw
    is_presumed = blank & presumed & ~is_settled
    off[is_presumed] = 1
    silent = (zero | blank) & is_awake & (off == 0) & is_settled
    for index in np.flatnonzero(off.any(axis=1)):
        is_idle, reached = off[index] > 0, readings[index] / typical_kw[index]
        # Where nothing is known of it, as at dawn, its stop is not over.
        is_down = is_idle & _whole_stops(is_idle | ~is_due[index], is_idle & is_awake[index], sky.day)
        is_edge = beside(is_down, sky) | _trips(reached, expected.scatter, is_down & is_awake[index], sky)
        off[index] = off[index] * is_down + partial_stop(
            reached, expected.scatter, is_edge & is_awake[index] & ~is_idle
        )
    return Stops(off, silent, is_shared, is_presumed, at_meter)


def _meter_balance(
    power: Floats, reported_kw: Floats, counts: Mask, has_zero: Mask, has_blank: Mask
) -> tuple[Floats, float]:
    """For each record the meter's power over the inverters' sum, and the standard deviation of that ratio.

    The ratio is a median in each class of load, interpolated between them. It takes the records that `counts` marks, in
    which all inverters report. Those in which one reads zero are taken only if too few others are left.
    """
    counts = counts & (power > 0) & (reported_kw > 0) & ~has_blank
    all_run = (counts & ~has_zero).sum() >= _MIN_BALANCE_RECORDS
    if (rows := np.flatnonzero(counts & ~has_zero if all_run else counts)).size < _MIN_BALANCE_RECORDS:
        return np.full(len(power), _TYPICAL_METER_RATIO), _TYPICAL_METER_NOISE
    loads = np.array_split(rows[reported_kw[rows].argsort()], _LOAD_CLASSES)
    ratios = [np.median(power[part] / reported_kw[part]) for part in loads]
    loads_kw = [np.median(reported_kw[part]) for part in loads]
    if not all_run:
        return np.interp(reported_kw, loads_kw, np.clip(ratios, *_METER_RATIO_RANGE)), _TYPICAL_METER_NOISE
    ratio = np.interp(reported_kw, loads_kw, ratios)
    return ratio, _MAD_TO_SD * float(np.median(np.abs(power[rows] / reported_kw[rows] / ratio[rows] - 1)))


def _unreported_share(unreported_kw: Floats, quiet_kw: Floats, quiet: Mask, blur: Floats, sky: SkyState) -> Floats:
    """The share of their typical power that the quiet inverters make, or NaN if the meter is too noisy to tell.

    `unreported_kw` is what the meter shows beyond the reports, and `blur` the meter's noise over the smallest quiet
    inverter's power. The share is a rolling median over records of one day with the same inverters quiet. Where the
    noise is large, it is a median over all such records.
    """
    changes = np.append(True, (quiet[:, 1:] != quiet[:, :-1]).any(axis=0) | (np.diff(sky.day) != 0))
    rows = pl.DataFrame({"share": unreported_kw / quiet_kw, "blur": blur, "run": changes.cumsum()}).with_row_index()
    share, averaging = pl.col("share"), pl.min_horizontal(pl.len(), _MEDIAN_RECORDS).sqrt()
    settled = rows.filter(share.is_finite()).select(
        "index",
        pl.when(pl.col("blur") < averaging / _MIN_INVERTER_NOISES)
        .then(share.rolling_median(_MEDIAN_RECORDS, min_samples=1, center=True))
        .when(pl.median("blur") < pl.min_horizontal(pl.len(), _MAX_AVERAGED_RECORDS).sqrt() / _MIN_INVERTER_NOISES)
        .then(share.median())
        .over("run")
        .clip(0, 1)
        .alias("share"),
    )
    result = np.full(len(unreported_kw), np.nan)
    result[settled["index"].to_numpy()] = settled["share"].to_numpy()
    return result


def _trips(reached: Floats, scatter: Floats, is_down: Mask, sky: SkyState) -> Mask:
    """The dips of one or two records that count as trips, since dips and brief stops are frequent around them.

    `reached` is one inverter's share of its typical power. A lone dip may be a cloud.
    """
    is_low = is_down | (1 - reached > np.maximum(_MIN_DIP_SHARE, _MIN_DIP_SCATTERS * scatter))
    run = (~is_low | ~sky.adjoins).cumsum()
    is_brief = is_low & (np.bincount(run, is_low)[run] <= 2)

    def nearby(mask: Mask) -> Floats:
        days = np.pad(np.bincount(sky.day, mask), _NEAR_DAYS)
        return np.convolve(days, np.ones(2 * _NEAR_DAYS + 1), "valid")[sky.day]

    return np.asarray(
        is_brief & (nearby(is_brief) >= _MIN_DIP_RECORDS) & (nearby(is_brief & is_down) >= _MIN_STOPPED_RECORDS)
    )
