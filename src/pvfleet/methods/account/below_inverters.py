"""What the faults of combiners, strings and trackers cost in each record."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.arrays import Floats, Indexes
from pvfleet.methods.devices.optics import light_kept

_CLIPPING_SHARE = 0.99
"""A fault below an inverter costs nothing while the inverter makes at least this share of its highest power, which
holds some noise."""
_BY_PEERS_SHARE = 0.5
"""If faults take more than this share of an inverter's DC power, its healthy power is taken from its peers."""
_MAX_TAKEN_SHARE = 0.9
"""When an inverter's healthy power is worked back from its reading, faults count for at most this share. A smaller
remainder says nothing of the whole."""
_MIN_STOWED_LIGHT_SHARE = 0.1
"""Stowed trackers are taken to keep at least this share of the irradiance that tracking would give."""


@dataclass(frozen=True)
class DeviceLoss:
    """One fault of one device. `inverter` and `records` are positions in the year's arrays."""

    equipment: str
    inverter: int
    weak_since: date
    cause: str
    remark: str
    records: Indexes
    taken: Floats
    """For each of those records, the share of its inverter's healthy DC power that the fault takes."""


def device_losses(year: Daylight, lagging: pl.DataFrame, stalled: pl.DataFrame) -> Iterator[DeviceLoss]:
    """The DC faults and the tracker stalls of a year, from its rows of the `DeviceHistory`.

    A DC fault takes a fixed share of its inverter's array. A stall takes the tracker's share of the array, times the
    share of the irradiance that its angle loses.
    """
    places = {inverter.id: index for index, inverter in enumerate(year.peers.inverters)}
    rows = year.rows.select("time", "seconds", "day", "poa", "ghi").with_row_index("record")
    angles = _with_angles(rows, stalled).with_columns(at_sensor="target")
    taken = angles.with_columns(pl.col("share") * (1 - pl.Series(light_kept(angles, year.plant))).fill_nan(0))
    for cause, faults in (("dc_fault", lagging.join(rows, on="day").sort("record")), ("tracker_stall", taken)):
        for fault in faults.partition_by("equipment", "weak_since"):
            name, inverter, since, remark = fault.select("equipment", "inverter", "weak_since", "remark").row(0)
            records = fault["record"].to_numpy().astype(np.intp)
            yield DeviceLoss(name, places[inverter], since, cause, remark, records, fault["share"].to_numpy())


def _with_angles(rows: pl.DataFrame, off: pl.DataFrame) -> pl.DataFrame:
    """The records that have a tracker off its target in their middle quarter hour."""
    middle = (pl.col("time") + pl.duration(seconds=pl.col("seconds") // 2)).dt.truncate("15m")
    return rows.with_columns(middle=middle).join(off.drop("day").rename({"time": "middle"}), on="middle").sort("record")


def gained_kw(losses: list[DeviceLoss], readings: Floats, by_peers: Floats, most_kw: Floats) -> list[Floats]:
    """For each loss and each of its records, the kW that its inverter would have gained, up to its highest power.

    The healthy power is the reading over the share that the inverter's faults leave. Where they leave little, it is
    what the peers show, as `by_peers`. The gain is divided among the faults by the shares that they take.
    """
    gains: dict[int, Floats] = {}
    for inverter in {loss.inverter for loss in losses}:
        taken = np.zeros(readings.shape[1])
        for loss in (loss for loss in losses if loss.inverter == inverter):
            taken[loss.records] += loss.taken
        healthy = readings[inverter] / (1 - taken.clip(None, _MAX_TAKEN_SHARE))
        healthy = np.where((taken > _BY_PEERS_SHARE) & np.isfinite(by_peers[inverter]), by_peers[inverter], healthy)
        is_unclipped = readings[inverter] < _CLIPPING_SHARE * most_kw[inverter]
        gain = (np.minimum(healthy, most_kw[inverter]) - readings[inverter]) * is_unclipped
        gains[inverter] = np.nan_to_num(gain / np.where(taken == 0, np.nan, taken))
    return [gains[loss.inverter][loss.records] * loss.taken for loss in losses]


def missed_by_angles(year: Daylight, away: pl.DataFrame) -> Floats:
    """For each record, the irradiance that tracking would give over that at the angle which the trackers share.

    `away` has the quarter hours in which they left the sun together. In all others the result is 1.
    """
    rows = year.rows.select("time", "seconds", "day", "poa", "ghi").with_row_index("record")
    missed, stowed = np.ones(rows.height), _with_angles(rows, away).with_columns(at_sensor="angle")
    kept = light_kept(stowed, year.plant).clip(_MIN_STOWED_LIGHT_SHARE)
    missed[stowed["record"].to_numpy()] = np.nan_to_num(1 / kept, nan=1)
    return missed
