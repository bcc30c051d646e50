"""Combiners, inputs and strings that are low by a steady share."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.account.weak_inverters import weak_periods
from pvfleet.methods.arrays import Floats, Indexes, column_medians
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.schemas.tables.equipment import DAY_PARTS

_UNUSED_SHARE = 0.02
"""An input is unused, and no fault, if on its better days it carries at most this share of its strongest peer's
current."""
_MIN_PEER_SHARE = 0.5
"""A device is a peer only on days on which its yield is above this share of the best peer's."""
_LONG_LOW_SHARE = 0.8
"""If a device's better days are under this share of its very best, it was low for most of its life. Its very best days
then give its healthy level."""
_MIN_DEPTH_SHARE = 0.025
"""A DC fault must take more than this share of the device's current. It must do so on two days in a row, unless one day
is very low or the device is below its rating."""
_VERY_LOW_DAY_SHARE = 0.7
"""One day under this share of a device's healthy current is enough to search it for a fault."""
_MIN_STEADY_SHARE = 0.5
"""A DC fault must take more than this share of its depth even in the device's best third of the day. Shade and a
stalled tracker spare one third."""
_SEASONAL_DEPTH_SHARE = 0.1
"""A DC fault that takes no more than this share must begin or end abruptly. Shade and other modules move a healthy
input this far from its peers."""
_ABRUPT_SHARE = 0.7
"""A fault begins or ends abruptly if the current steps by more than this share of the fault's depth."""
_EDGE_DAYS = 7
"""An abrupt change is measured between this many days before it and as many after it."""
_BELOW_RATING_SHARE = 0.93
"""A combiner or string was low from its first day if its current for its rating is under this share of the median
peer's. Current sensors alone differ by a few percent."""
_MIN_RATED_PEERS = 3
"""Currents are compared with ratings only if at least this many devices under one parent are rated."""
_NO_CURRENT_DEPTH_SHARE = 0.95
"""A device is said to carry no current if more than this share is missing."""
_TYPICAL_STRING_A = 12.0
"""Where the number of strings is not known, a string is taken to carry this many amperes."""

# A device's better days and its very best, as ranks from the top.
_BETTER_DAYS_SHARE, _BEST_DAYS = 0.15, 5
_MIN_RELATIVE_CURRENT = 1e-3  # since the search divides by it


@dataclass(frozen=True)
class Group:
    """The DC devices under one parent, as arrays of devices by days."""

    names: list[str]
    days: pl.Series
    relative: Floats
    """The day's charge against that of the median peer. It is 1 on the device's better days."""
    at_best: Floats
    """The same in the part of the day in which it does best. Shade and a stalled tracker spare one part."""
    shares: Floats
    """Each device's share of the parent's current, when all are healthy."""
    peaks_a: Floats
    """Each device's highest current on its better days."""

    @staticmethod
    def of(rows: pl.DataFrame) -> "Group":
        """From the rows of `current_days` of one parent's devices. An unused input is NaN throughout."""
        names, days = rows["equipment"].unique(maintain_order=True), rows["day"].unique().sort()
        row = rows["equipment"].replace_strict(names, range(len(names))).to_numpy()
        values = np.full((len(DAY_PARTS) + 1, len(names), len(days)), np.nan)
        values[:, row, days.search_sorted(rows["day"]).to_numpy()] = rows[[*DAY_PARTS, "peak_a"]].to_numpy().T
        parts, whole_days = values[:-1], values[:-1].sum(axis=0)
        sizes = _better_days(whole_days / np.fmax.reduce(whole_days, axis=0))
        is_used = np.where(sizes > _UNUSED_SHARE, 1, np.nan)[:, None]
        relative, sizes = _against_peers(whole_days * is_used)
        at_best = np.fmax.reduce([_against_peers(part * is_used)[0] for part in parts])
        shares = np.nan_to_num(sizes / np.nansum(sizes))
        return Group(names.to_list(), days, relative, at_best, shares, _better_days(values[-1]))


def _better_days(values: Floats) -> Floats:
    """For each row, about its 85th percentile.

    If the device was low for most of its life, it is the level of its best ten days instead.
    """
    ordered, count = np.sort(np.nan_to_num(values, nan=-1), axis=1), np.isfinite(values).sum(axis=1)
    better, best = (
        ordered[np.arange(len(values)), -1 - rank.astype(int)]
        for rank in (_BETTER_DAYS_SHARE * count, np.minimum(count / 10, _BEST_DAYS))
    )
    return np.where(count > 0, np.where(better < _LONG_LOW_SHARE * best, best, better), np.nan)


def _against_peers(values: Floats) -> tuple[Floats, Floats]:
    """Each device's daily `values` over those of the median peer, allowing for their sizes, and those sizes.

    A size is the device's level on its better days, and is refined twice. Of two peers, the better one is the measure.
    A device that is off is no peer.
    """
    sizes = _better_days(values / np.fmax.reduce(values, axis=0))
    for _ in range(2):
        yields = values / sizes[:, None]
        best = np.fmax.reduce(yields, axis=0)
        of_peers = np.where(yields > _MIN_PEER_SHARE * best, yields, np.nan)
        common = np.where(np.isfinite(of_peers).sum(axis=0) > 2, column_medians(of_peers), best)
        common[np.isfinite(values).sum(axis=0) < 2] = np.nan
        sizes = sizes * _better_days(yields / common)
    return values / sizes[:, None] / common, sizes


@dataclass(frozen=True)
class DcFault:
    """A device that is low from its `first` day to its `last`."""

    equipment: str
    first: date
    last: date
    depth: float
    """The share of the device's healthy current that is missing."""
    remark: str


def dc_faults(group: Group, equipment: Equipment) -> Iterator[DcFault]:
    """The faults of a group's devices.

    The low periods are found as a weak inverter's are. A period is a fault if its loss holds in all parts of the day.
    It must also be too deep or too abrupt for a season, or leave the device below its rating.
    """
    of_rating = _against_ratings(group, equipment)
    for index, name in enumerate(group.names):
        known = np.flatnonzero(np.isfinite(group.relative[index]))
        values, days = group.relative[index, known], group.days.gather(known)
        is_low_twice = np.maximum(values[1:], values[:-1]) < 1 - _MIN_DEPTH_SHARE
        if not (is_low_twice.any() or (values < _VERY_LOW_DAY_SHARE).any() or of_rating[index] < 1):
            continue
        healthy, first = weak_periods(values.clip(_MIN_RELATIVE_CURRENT), of_rating[index])
        for start in np.unique(first[first >= 0]):
            within = np.flatnonzero(first == start)
            depth = 1 - float(np.median(values[within] / healthy[within]))
            depth_at_best = 1 - np.nanmedian(group.at_best[index, known[within]] / healthy[within])
            is_not_seasonal = depth > _SEASONAL_DEPTH_SHARE or of_rating[index] < 1 or _is_abrupt(values, within, depth)
            if depth > _MIN_DEPTH_SHARE and depth_at_best > _MIN_STEADY_SHARE * depth and is_not_seasonal:
                remark = _remark(equipment, name, depth, float(group.peaks_a[index]))
                yield DcFault(name, days[int(within[0])], days[int(within[-1])], min(depth, 1), remark)


def _is_abrupt(values: Floats, within: Indexes, depth: float) -> bool:
    """Whether the days `within` a fault begin or end with a step of most of its `depth`.

    A fuse blows at once, and the level is steady on both sides of that. Seasons and dirt take weeks. The step is
    measured between the nearer quintiles of the two sides.
    """
    for edge, sign in ((within[0], 1), (within[-1] + 1, -1)):
        before, after = values[max(edge - _EDGE_DAYS, 0) : edge], values[edge : edge + _EDGE_DAYS]
        if len(before) > 2 and len(after) > 2:
            fall = np.quantile(sign * before, 0.2) - np.quantile(sign * after, 0.8)
            if fall > _ABRUPT_SHARE * depth:
                return True
    return False


def _against_ratings(group: Group, equipment: Equipment) -> Floats:
    """For each device, its current per rating over the median peer's if that is low, and else 1.

    This shows a device that was low from its first day. The rating is `dc_kw`, or else `strings`. Only devices in
    parallel carry current by their rating, so MPPT inputs are left out.
    """
    devices = [equipment.devices[name] for name in group.names]
    ratings = np.array([(d.dc_kw or d.strings) if d.kind != "mppt" else None for d in devices], float)
    per_rating = group.shares / ratings
    if per_rating[per_rating > 0].size < _MIN_RATED_PEERS:
        return np.ones(len(devices))
    shares = per_rating / np.median(per_rating[per_rating > 0])
    return np.where((shares > 0) & (shares < _BELOW_RATING_SHARE), shares, 1)


def _remark(equipment: Equipment, name: str, depth: float, peak_a: float) -> str:
    """A fault's note: how much current is missing, and about how many strings that is."""
    device = equipment.devices[name]
    what = f"It carries about {100 * depth:.0f} % less than its peers"
    if depth > _NO_CURRENT_DEPTH_SHARE:
        what = "It carries no current"
    if device.kind == "string":
        return f"{what}."
    strings = device.strings or sum(
        other.parent == name and other.kind == "string" for other in equipment.devices.values()
    )
    assumed = "" if strings else f", if a string carries {_TYPICAL_STRING_A:g} A"
    lost_strings = depth * (strings or max(peak_a / _TYPICAL_STRING_A, 1))
    if lost_strings >= 1.5:
        count = f"about {lost_strings:.0f} strings"
    else:
        count = "about one string" if lost_strings > 0.5 else "a part of one string"
    return f"{what}. That is {count}{assumed}."
