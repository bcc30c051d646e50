"""The account as rows: one for each quarter hour and device that is not running normally."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.account.states import Account
from pvfleet.methods.arrays import Floats, Mask
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import DEVICE_STATES

_MIN_PRODUCING_SHARE = 0.05
"""All inverters are silent if none reports power in sunshine while the meter shows more than this share of the healthy
power."""
_ROUNDING = 1e-5  # a smaller share of the plant is none


def device_states(account: Account) -> pl.DataFrame:
    """A year's table `device_states`: the plant's rows, and those of blocks, inverters and the devices below them."""
    parts = chain(_plant_rows(account), _logged_part_rows(account), _inverter_rows(account), _below_inverters(account))
    tables = [frame(DEVICE_STATES), *(conformed(DEVICE_STATES, part) for part in parts)]
    return pl.concat(tables).sort("time", maintain_order=True)


def _plant_rows(account: Account) -> Iterator[pl.DataFrame]:
    """The rows of the plant as a whole, with a null `equipment`. Without a healthy power, the loss is null."""
    year = account.year
    is_battery = year.mask("has_battery") & np.isnan(year["power_dc"])
    unseen, is_ordered = account.declared + account.inferred, year.mask("is_ordered")
    running = 1 - account.down
    is_stopped = (account.plant_off > 0) & ((account.of_plant > _ROUNDING) | ~account.is_singled_out.any(axis=0))
    of_the_plant = (
        ("down", is_stopped, account.of_plant, account.plant_kw, np.where(is_battery, "model", "reading")),
        (
            "down",
            (unseen > 0) & (_parts_at(account) == 0),
            unseen,
            account.unseen_kw,
            np.where(account.declared > 0, "log", "model"),
        ),
        (
            "curtailed",
            account.curtailed_kw > 0,
            account.curtailed_kw / account.healthy_kw,
            account.curtailed_kw,
            np.where(is_ordered, "order", "model"),
        ),
        ("snow", account.snow_kw > 0, account.snow_kw / account.healthy_kw, account.snow_kw, "model"),
        ("weak", account.short_kw > 0, account.short_kw / account.healthy_kw, account.short_kw, "model"),
    )
    for state, mask, share, lost_kw, evidence in of_the_plant:
        time_share = np.where(account.plant_off > 0, account.plant_off, 1) if state == "down" else 1.0
        known_kw = np.where(np.isnan(account.healthy_kw), np.nan, lost_kw)
        yield _rows(year, None, state, mask, share, known_kw, evidence, time_share)
    share = account.stowed_kw / (account.stowed_kw + account.healthy_kw)
    yield _rows(year, None, "stowed", account.stowed_kw > 0, share, account.stowed_kw, "model")
    derated = account.derated_kw
    rows = _rows(year, None, "derated", derated > 0, derated / account.healthy_kw, derated, "order")
    yield rows.with_columns(remark=pl.lit("Most inverters say that they derate."))
    all_quiet = (
        year.is_sunny
        & ~(year.peers.readings > 0).any(axis=0)
        & (account.power > _MIN_PRODUCING_SHARE * account.healthy_kw)
    )
    if year.peers.inverters and year.plant.has_meter:
        yield _rows(year, None, "silent", all_quiet & year.peers.in_service.any(axis=0), running, 0.0, "meter")


def _parts_at(account: Account) -> Floats:
    """For each record, how many of the `logged_parts` are down."""
    return sum((part.within.astype(float) for part in account.logged_parts), np.zeros(account.year.rows.height))


def _logged_part_rows(account: Account) -> Iterator[pl.DataFrame]:
    """The rows of logged equipment without data, under the log's name. Parts that are down together share alike."""
    count = _parts_at(account).clip(1)
    share, lost_kw = account.declared / count, account.unseen_kw / count
    for part in account.logged_parts:
        yield _rows(account.year, part.event.equipment, "down", part.within & (share > 0), share, lost_kw, "log")


def _inverter_rows(account: Account) -> Iterator[pl.DataFrame]:
    """The rows of inverters that are down, silent or weak.

    While all inverters of a block are down, and they are at least two, the block has the row instead. That does
    not hold where the log tells its inverters apart.
    """
    year, stops = account.year, account.stops
    is_down_alone = stops.off > 0
    for block, members in _blocks(year):
        none_runs = (is_down_alone[members] | ~year.peers.in_service[members]).all(axis=0)
        is_whole = none_runs & (is_down_alone[members].sum(axis=0) > 1)
        if is_whole.any():
            is_whole &= ~(year.singled_out(block) & is_down_alone).any(axis=0)
        is_down_alone[members] &= ~is_whole
        share, lost_kw = ((values[members]).sum(axis=0) for values in (year.weights * stops.off, account.inverter_kw))
        evidence = np.where(stops.is_presumed[members].any(axis=0), "presumed", "reading")
        yield _rows(year, block, "down", is_whole, share, lost_kw, evidence, stops.off[members].max(axis=0))
    for index, inverter in enumerate(year.peers.inverters):
        off, weight = stops.off[index], year.weights[index]
        if is_down_alone[index].any():
            is_blank = np.isnan(year.peers.readings[index]) & np.isfinite(account.expected.typical_kw[index])
            by_meter = np.where(is_blank, "meter", "reading")
            evidence = np.select([stops.is_presumed[index], stops.is_shared[index]], ["presumed", "shared"], by_meter)
            time_share = np.where(stops.is_shared[index], 1, off)
            yield _rows(
                year,
                inverter.id,
                "down",
                is_down_alone[index],
                weight * off,
                account.inverter_kw[index],
                evidence,
                time_share,
            )
        if (is_silent := stops.silent[index] & ~account.is_snow).any():
            yield _rows(year, inverter.id, "silent", is_silent, weight, 0.0, "meter")
        if account.is_weak[index].any():
            share = (account.weak_kw[index] / (account.expected.unclipped_kw[index] / weight)).clip(0, weight)
            rows = _rows(year, inverter.id, "weak", account.is_weak[index], share, account.weak_kw[index], "model")
            weak_days = account.weak.filter(inverter=inverter.id).select("day", "weak_since", "cause")
            rows = rows.with_columns(power=year.peers.readings[index, account.is_weak[index]])
            yield rows.join(weak_days, on="day", maintain_order="left")


def _below_inverters(account: Account) -> Iterator[pl.DataFrame]:
    """The rows of combiners, inputs, strings and trackers with a fault. Their state is `weak`."""
    year = account.year
    for loss, kw in zip(account.below, account.below_kw, strict=True):
        mask, (share, lost_kw) = np.zeros(year.rows.height, bool), np.zeros((2, year.rows.height))
        mask[loss.records], lost_kw[loss.records] = True, kw
        share[loss.records] = loss.taken * year.weights[loss.inverter, loss.records]
        labels = {"weak_since": loss.weak_since, "cause": loss.cause, "remark": loss.remark}
        rows = _rows(year, loss.equipment, "weak", mask, share, lost_kw, "reading")
        yield rows.with_columns(**{name: pl.lit(value) for name, value in labels.items()})


def _blocks(year: Daylight) -> list[tuple[str, list[int]]]:
    """Each device that has inverters within it, with their positions. The outermost come first."""
    equipment, members = year.equipment, dict[str, list[int]]()
    for index, inverter in enumerate(year.peers.inverters):
        for block in equipment.ancestors(inverter.id):
            members.setdefault(block, []).append(index)
    return sorted(members.items(), key=lambda block: (len(equipment.ancestors(block[0])), block[0]))


def _rows(
    year: Daylight,
    device: str | None,
    state: str,
    mask: Mask,
    share: Floats,
    lost_kw: Floats | float,
    evidence: object,
    time_share: Floats | float = 1.0,
) -> pl.DataFrame:
    """One device's rows in one state, for the records in `mask`. The other arrays cover all records of daylight.

    `lost_kwh` is `lost_kw` × the record's hours × the share of the plant that reports.
    """
    lost_kwh = lost_kw * year["seconds"] / HOUR * year["reporting"]
    values = {
        "share": np.nan_to_num(share).clip(0, 1),
        "time_share": time_share,
        "lost_kwh": lost_kwh,
        "lost_kw": lost_kw,
        "evidence": evidence,
    }
    columns = {name: np.broadcast_to(np.asarray(value), mask.shape)[mask] for name, value in values.items()}
    rows = year.rows.select("time", "seconds", "day", "power").filter(mask)
    return rows.with_columns(equipment=pl.lit(device, pl.String), state=pl.lit(state), **columns).fill_nan(None)
