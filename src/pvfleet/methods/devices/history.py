"""What the whole history says of the devices below the inverters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.devices.currents import dc_groups
from pvfleet.methods.devices.dc_faults import DcFault, Group, dc_faults
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.equipment import EQUIPMENT_PERFORMANCE

_MIN_STALL_QUARTER_HOURS_A_DAY = 6
"""A day counts towards a stall if the tracker is off its target for at least this many quarter hours."""
_MIN_STALL_QUARTER_HOURS = 12
"""A stall must last at least this many quarter hours in all."""
_STALL_PAUSE_DAYS = 4
"""Days off target that are at most this many days apart are one stall, since a stalled row is on target while the
others are stowed at its angle. Only a stall of more days than this can be put down to the sensor."""
_MAX_STALLED_SHARE = 0.4
"""An inverter's DC currents are left out on days on which more than this share of its array is stalled. The median of
its combiners is then uncertain."""
_FAR_OFF_DEG = 20.0
"""A stall whose mean error is above this many degrees must show in the inverter's yield. Otherwise the angle sensor has
failed."""
_FAR_OFF_LOSS_SHARE = 0.08
"""A tracker that is far off its target is expected to lose at least this share of its energy over two weeks."""
_CROSS_CHECK_WINDOW = timedelta(days=20)
"""The yield of the device above a fault is compared over this time on each side of the fault's start and end."""
_MIN_SHOWN_SHARE = 0.35
"""A fault is put down to its sensor only if the yield of the device above falls by less than this share of what a true
fault would take."""
_MIN_MISSING_FALL_NOISES = 3.0
"""A fault is put down to its sensor only if the fall that is missing above it is more than this many times the noise of
that comparison."""
_PEER_NOISE_SHARE = 0.002
"""This share is added to the noise of the yield above a fault, where that yield is measured against peers."""
_IRRADIANCE_NOISE_SHARE = 0.007
"""This share is added to the noise of the yield of a plant's only inverter. That yield is measured against irradiance,
so soiling and weather move it."""
_MAX_EXPLAINED_SHARE = 0.5
"""A combiner's or input's fault is not listed if the devices within it explain at least this share of its loss."""

# For the note on a stall: an angle that counts as flat, and a range of angles that counts as standing.
_FLAT_DEG, _STANDING_DEG = 2, 3
_FAULT_COLUMNS = {
    "equipment": pl.String,
    "inverter": pl.String,
    "weak_since": pl.Date,
    "share": pl.Float64,
    "remark": pl.String,
}
_LAGGING = pl.Schema(_FAULT_COLUMNS | {"day": pl.Date})
_STALLED = pl.Schema(
    _FAULT_COLUMNS | {"day": pl.Date, "time": pl.Datetime("us", "UTC"), "angle": pl.Float64, "target": pl.Float64}
)


@dataclass(frozen=True)
class DeviceEvidence:
    """The tables `current_days`, `tracker_days` and `trackers_off`."""

    currents: pl.DataFrame
    trackers: pl.DataFrame
    off: pl.DataFrame


@dataclass(frozen=True)
class DeviceHistory:
    lagging: pl.DataFrame
    """Each day of each DC fault, with the `share` of its inverter's array that it takes."""
    stalled: pl.DataFrame
    """Each quarter hour of each stall, with the `share` of its inverter's array that the tracker carries."""
    shares: dict[str, float]
    """Each device's share of its inverter's array."""
    performance: pl.DataFrame
    """Their rows of `equipment_performance`."""
    days: pl.DataFrame
    """The plant's `availability_tracker` and `dc_in_service`."""
    findings: list[Finding]


def device_history(
    evidence: DeviceEvidence,
    peer_days: pl.DataFrame,
    plant_days: pl.DataFrame,
    equipment: Equipment,
    inverters: Sequence[Inverter],
) -> DeviceHistory:
    """The stalls, the DC faults, the failed sensors and the daily figures of the devices below the inverters.

    `peer_days` and `plant_days` come from `judged_days`. A fault that the yield of the device above does not show is a
    failed sensor. Every other fault is put on the lowest device that explains it.
    """
    inverter_of = {name: above for name in equipment.devices if (above := equipment.inverter_above(name))}
    shares, cross_check = _tracker_shares(equipment), _CrossCheck(peer_days, plant_days, inverters, equipment)
    stalled, findings = _stalls(evidence, shares, inverter_of, cross_check)
    inverter = pl.col("equipment").replace_strict(inverter_of, default=None, return_dtype=pl.String)
    currents = evidence.currents.with_columns(inverter=inverter)

    parents = {name: parent for parent, members in dc_groups(equipment).items() for name in members}
    parent = pl.col("equipment").replace_strict(parents, return_dtype=pl.String)
    groups = _comparable_currents(currents, plant_days, stalled, equipment).with_columns(parent=parent)
    share_of_parent, faults, tables = dict[str, float](), list[DcFault](), [frame(EQUIPMENT_PERFORMANCE)]
    for rows in groups.sort("equipment", "day").partition_by("parent"):
        group = Group.of(rows)
        share_of_parent |= dict(zip(group.names, group.shares.tolist(), strict=True))
        faults += dc_faults(group, equipment)
        tables.append(_performance(group, equipment))
    for name in share_of_parent:
        path = [name, *equipment.ancestors(name)]
        below_inverter = path[: path.index(inverter_of[name])]
        shares[name] = float(np.prod([share_of_parent.get(device, 1.0) for device in below_inverter]))
    dc_days = pl.concat(tables)

    cross_check.add(dc_days.filter(pl.col("equipment").is_in(set(parents.values()))))
    refuted = [f for f in faults if cross_check.refutes(f.equipment, f.first, f.last, f.depth, shares)]
    findings += [_dead_sensor(f.equipment, "dc_current", f.first, f.last) for f in refuted]
    true_faults = _lowest([f for f in faults if f not in refuted], shares, equipment)
    lagging = _lagging(list(true_faults), shares, inverter_of)

    trackers = _in_service(evidence.trackers, equipment).filter(~_during(findings))
    dc_days = _with_availability(dc_days, lagging, shares).filter(~_during(findings))
    tracker_days = trackers.with_columns(kind=pl.lit("tracker"), availability="within_5_deg")
    performance = pl.concat(conformed(EQUIPMENT_PERFORMANCE, rows) for rows in (dc_days, tracker_days))
    days = _plant_days(trackers, currents, lagging, shares, inverter_of, inverters)
    return DeviceHistory(lagging, stalled, shares, performance, days, findings)


def _comparable_currents(
    currents: pl.DataFrame, plant_days: pl.DataFrame, stalled: pl.DataFrame, equipment: Equipment
) -> pl.DataFrame:
    """The rows of `current_days` that can show a fault, of devices that are in service under an inverter.

    Snow and many stalled trackers leave the currents uneven, so their days say nothing of the strings.
    """
    is_snow = pl.col("day").is_in(plant_days.filter("snow")["day"].implode())
    currents = _in_service(currents.filter(~is_snow), equipment).drop_nulls("inverter")
    stalled_share = stalled.unique(["equipment", "day"]).group_by("inverter", "day").agg(pl.sum("share"))
    return currents.join(stalled_share.filter(pl.col("share") > _MAX_STALLED_SHARE), on=["inverter", "day"], how="anti")


def _with_availability(dc_days: pl.DataFrame, lagging: pl.DataFrame, shares: Mapping[str, float]) -> pl.DataFrame:
    """Adds each DC device's `availability`, which is 1 less the depth of its faults on that day."""
    lost = lagging.select(
        "equipment", "day", lost=pl.col("share") / pl.col("equipment").replace_strict(shares, default=1.0)
    )
    dc_days = dc_days.join(lost.group_by("equipment", "day").sum(), on=["equipment", "day"], how="left")
    return dc_days.with_columns(availability=(1 - pl.col("lost").fill_null(0)).clip(0))


class _CrossCheck:
    """Tells a true fault from a failed sensor: a true fault shows in the yield of the device above."""

    def __init__(
        self, peer_days: pl.DataFrame, plant_days: pl.DataFrame, inverters: Sequence[Inverter], equipment: Equipment
    ) -> None:
        self._equipment, self._days = equipment, dict[str, pl.DataFrame]()
        self.add(peer_days.select("day", equipment="inverter", relative="relative_running"))
        self._least_noise = dict[str, float]()
        if len(inverters) == 1:  # it has no peer, so its yield is measured against irradiance
            level = pl.col("level") * (1 - pl.col("dropped").fill_null(0))
            self.add(
                plant_days.filter(~pl.col("snow")).select("day", equipment=pl.lit(inverters[0].id), relative=level)
            )
            self._least_noise[inverters[0].id] = _IRRADIANCE_NOISE_SHARE

    def add(self, days: pl.DataFrame) -> None:
        """Takes `equipment`, `day` and `relative`, and keeps the devices that measure their current or power."""
        for (key,), rows in days.drop_nulls("relative").partition_by("equipment", as_dict=True).items():
            name = str(key)
            if self._equipment.columns_of(name, "dc_current") or self._equipment.columns_of(name, "inverter_power"):
                self._days[name] = rows

    def refutes(self, name: str, first: date, last: date, depth: float, shares: Mapping[str, float]) -> bool:
        """Whether the nearest measured device above `name` shows that its fault is not real.

        A true fault lowers the yield above by `depth` × the device's share of it. That fall must be missing, by more
        than the noise, at each end of the fault that has days on both sides. With n days on the shorter side, the noise
        is 2 × the median daily change / √n, plus a fixed part.
        """
        if not (above := next((one for one in self._equipment.ancestors(name) if one in self._days), None)):
            return False
        days, day, level = self._days[above], pl.col("day"), pl.col("relative")
        expected_fall = depth * shares[name] / shares.get(above, 1.0)
        daily_noise = as_float(days["relative"].diff().abs().median())
        is_missing = []
        for edge, is_outside in ((first, day < first), (last, day > last)):
            near = days.filter((day - edge).abs() <= _CROSS_CHECK_WINDOW)
            inside, outside = near.filter(day.is_between(first, last)), near.filter(is_outside)
            if count := min(inside.height, outside.height):
                fall = 1 - inside.select(level.median()).item() / outside.select(level.median()).item()
                noise = 2 * daily_noise / count**0.5 + self._least_noise.get(above, _PEER_NOISE_SHARE)
                is_missing.append(
                    fall < _MIN_SHOWN_SHARE * expected_fall and expected_fall - fall > _MIN_MISSING_FALL_NOISES * noise
                )
        return bool(is_missing) and all(is_missing)


def _dead_sensor(name: str, channel: str, first: date, last: date) -> Finding:
    what = "too little current" if channel == "dc_current" else "an angle far from its target"
    message = f'"{name}" reads {what} from {first} to {last}, while the yield above it did not fall. Check its sensor.'
    return Finding("sensor_failed", channel, name, first, last, message)


def _during(findings: Sequence[Finding]) -> pl.Expr:
    """Whether a row's `equipment` and `day` lie within one of the findings."""
    periods = ((pl.col("equipment") == f.sensor) & pl.col("day").is_between(f.first_day, f.last_day) for f in findings)
    return pl.any_horizontal(pl.col("day").is_null(), *periods)


def _in_service(days: pl.DataFrame, equipment: Equipment) -> pl.DataFrame:
    """The rows whose `day` lies within the declared service of their `equipment`."""
    first, last = (
        pl.col("equipment").replace_strict(
            {name: day for name, device in equipment.devices.items() if (day := getattr(device, end))},
            default=default,
            return_dtype=pl.Date,
        )
        for end, default in (("first_day", date.min), ("last_day", date.max))
    )
    return days.filter(pl.col("day").is_between(first, last))


def _tracker_shares(equipment: Equipment) -> dict[str, float]:
    """Each tracker's share of its inverter's array. It goes by `dc_kw` if all are rated, and else they count alike."""
    by_inverter: dict[str | None, dict[str, float | None]] = {}
    for name, device in equipment.devices.items():
        if device.kind == "tracker":
            by_inverter.setdefault(equipment.inverter_above(name), {})[name] = device.dc_kw
    shares: dict[str, float] = {}
    for inverter, ratings in by_inverter.items():
        known = [rating for rating in ratings.values() if rating]
        whole_kw = max(sum(known), (inverter and equipment.devices[inverter].dc_kw) or 0)
        is_rated = len(known) == len(ratings)
        shares |= {
            name: rating / whole_kw if rating and is_rated else 1 / len(ratings) for name, rating in ratings.items()
        }
    return shares


def _stalls(
    evidence: DeviceEvidence, shares: Mapping[str, float], inverter_of: Mapping[str, str], cross_check: _CrossCheck
) -> tuple[pl.DataFrame, list[Finding]]:
    """The quarter hours of each tracker's stalls, and a finding for each failed angle sensor.

    A stall is a run of days on which a tracker is off its target for long enough. If it is far off for days while its
    inverter's yield stays, the sensor has failed instead.
    """
    off = evidence.off.filter(
        pl.col("equipment").is_in(list(inverter_of)),
        pl.len().over("equipment", "day") >= _MIN_STALL_QUARTER_HOURS_A_DAY,
    )
    stalls, findings = [pl.DataFrame(schema=_STALLED)], []
    for (key,), rows in off.partition_by("equipment", as_dict=True).items():
        name = str(key)
        for days in episodes(rows["day"], bridge=_STALL_PAUSE_DAYS, most=rows.height):
            stall = days.of(rows)
            error, low, high = stall.select(
                (pl.col("angle") - pl.col("target")).abs().mean(),
                low=pl.col("angle").quantile(0.1),
                high=pl.col("angle").quantile(0.9),
            ).row(0)
            if (
                error > _FAR_OFF_DEG
                and days.days > _STALL_PAUSE_DAYS
                and cross_check.refutes(name, days.first, days.last, _FAR_OFF_LOSS_SHARE, shares)
            ):
                findings.append(_dead_sensor(name, "tracker_angle", days.first, days.last))
            elif stall.height >= _MIN_STALL_QUARTER_HOURS:
                side = "flat" if abs(high) < _FLAT_DEG else f"at {abs(high):.0f}° {'east' if high < 0 else 'west'}"
                where = f"It stands {side}" if high - low < _STANDING_DEG else "It moves"
                remark = f"{where}, and is about {error:.0f}° off its target."
                labels = {
                    "inverter": inverter_of[name],
                    "weak_since": days.first,
                    "share": shares[name],
                    "remark": remark,
                }
                stalls.append(stall.with_columns(**{k: pl.lit(v) for k, v in labels.items()}).select(_STALLED.names()))
    return pl.concat(stalls), findings


def _lowest(faults: list[DcFault], shares: Mapping[str, float], equipment: Equipment) -> Iterator[DcFault]:
    """The faults, each without the part that the devices within it explain.

    A combiner keeps its fault only if the part that its strings do not explain is the larger one.
    """
    within: dict[str, list[DcFault]] = {}
    for fault in faults:
        for above in equipment.ancestors(fault.equipment):
            within.setdefault(above, []).append(fault)
    for fault in faults:
        days = (fault.last - fault.first).days + 1
        explained = sum(
            inner.depth * shares[inner.equipment] * _shared_days(inner, fault)
            for inner in within.get(fault.equipment, ())
        ) / (days * shares[fault.equipment])
        if explained < _MAX_EXPLAINED_SHARE * fault.depth:
            yield replace(fault, depth=fault.depth - explained)


def _shared_days(one: DcFault, other: DcFault) -> int:
    return max((min(one.last, other.last) - max(one.first, other.first)).days + 1, 0)


def _lagging(faults: list[DcFault], shares: Mapping[str, float], inverter_of: Mapping[str, str]) -> pl.DataFrame:
    """A row for each day of each fault, with the `share` of its inverter's array that it takes."""
    rows = [
        (f.equipment, inverter_of[f.equipment], f.first, round(f.depth * shares[f.equipment], 5), f.remark, f.last)
        for f in faults
    ]
    periods = pl.DataFrame(rows, _LAGGING, orient="row").with_columns(day=pl.date_ranges("weak_since", "day"))
    return periods.explode("day", empty_as_null=False)


def _performance(group: Group, equipment: Equipment) -> pl.DataFrame:
    which, when = np.nonzero(np.isfinite(group.relative))
    devices = pl.DataFrame({"equipment": group.names, "kind": [equipment.devices[name].kind for name in group.names]})
    rows = devices[which].with_columns(day=group.days.gather(when), relative=group.relative[which, when].round(3))
    return conformed(EQUIPMENT_PERFORMANCE, rows)


def _plant_days(
    trackers: pl.DataFrame,
    currents: pl.DataFrame,
    lagging: pl.DataFrame,
    shares: Mapping[str, float],
    inverter_of: Mapping[str, str],
    inverters: Sequence[Inverter],
) -> pl.DataFrame:
    """The plant's `availability_tracker` and `dc_in_service` for each day, both weighted by capacity.

    The first is the trackers' share of the time on target. The second is the share of the DC capacity that no fault has
    taken. An inverter's DC capacity counts on the days on which its currents are logged.
    """
    sizes = {inverter.id: inverter.size for inverter in inverters}
    weights = {
        name: share * sizes.get(inverter_of.get(name, ""), 1 / max(len(sizes), 1)) for name, share in shares.items()
    }
    weight = pl.col("equipment").replace_strict(weights, default=0.0, return_dtype=pl.Float64)
    size = pl.col("inverter").replace_strict(sizes, default=0.0, return_dtype=pl.Float64)
    tracking = trackers.group_by("day").agg(availability_tracker=(pl.col("within_5_deg") * weight).sum() / weight.sum())
    lost = lagging.group_by("inverter", "day").agg(pl.sum("share"))
    watched = currents.select("inverter", "day").unique().join(lost, on=["inverter", "day"], how="left")
    in_service = watched.group_by("day").agg(dc_in_service=1 - (pl.col("share") * size).sum() / size.sum())
    days = tracking.join(in_service, on="day", how="full", coalesce=True).fill_nan(None)
    return days.with_columns(pl.exclude("day").clip(0, 1).round(6))
