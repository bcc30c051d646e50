"""The account of a year: the state of the plant and of each device in every quarter hour, and what it cost."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.account.below_inverters import device_losses, gained_kw, missed_by_angles
from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.account.limits import FLAT_AT_CLIPPING_SHARE, limits
from pvfleet.methods.account.logged_parts import logged_parts
from pvfleet.methods.account.stops import beside, partial_stop, plant_standstill
from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.flat_lining import limit_kind
from pvfleet.methods.years import Tables

_MIN_DECLARED_OUTAGE_SHARE = 0.02
"""A declared outage that no inverter shows is booked on the days on which the meter lacks at least this share of the
healthy energy."""
_MAX_PLANT_OFF_SHARE = 0.5
"""If the plant stands still for more than this share of a record, a stopped inverter's loss goes by its size, and not
by its peers."""


@dataclass(frozen=True)
class JudgedYear:
    """What the whole history says of a year's days."""

    days: pl.DataFrame
    """`day`, the healthy `level`, `ceiling_kw`, `snow`, and the shares `inferred_outage` and `shortfall`."""
    weak: pl.DataFrame
    """`inverter`, `day`, `weak_since`, `cause` and `sound`, its healthy power over what its peers make likely."""
    lagging: pl.DataFrame
    stalled: pl.DataFrame
    """Both as in `DeviceHistory`."""
    away: pl.DataFrame
    """The quarter hours in which the trackers' angles show that they left the sun together."""


class Account:
    """What held the plant back in each record of daylight, and what that cost.

    Each kW that is lacking is booked once: to stops first, then to snow or a limit, then to weak devices. Arrays go by
    record, or by inverter and record. Those named `_kw` are at the meter.

    `unconstrained_kw` is nominal power × shape × level, and `healthy_kw` is the same up to the clipping limit. `down`
    is the share of the plant that is down. It is the sum of `of_inverters`, `of_plant`, `declared` and `inferred`.
    """

    def __init__(self, year: Daylight, learned: Tables, verdicts: JudgedYear) -> None:
        healthy, coefficients = learned["healthy"], np.array(learned["surfaces"]["coefficients"].to_list())
        self.year, self.weak, self._healthy, self._verdicts = year, verdicts.weak, healthy, verdicts
        self._days = year.rows.select("day").join(verdicts.days, on="day", how="left", maintain_order="left")
        self.power, self.shape, self.scatter = year["power"], healthy["shape"].to_numpy(), healthy["scatter"].to_numpy()
        self.unconstrained_kw = year["unit_kw"] * self.shape * self._of_the_day("level")
        self.ceiling_kw = self._of_the_day("ceiling_kw")
        clipped_kw = np.fmin(self.unconstrained_kw, self.ceiling_kw)
        self.healthy_kw = np.where(np.isnan(self.unconstrained_kw), np.nan, clipped_kw)
        self.is_snow: Mask = self._days["snow"].fill_null(False).to_numpy() & ~year.is_declared_for_plant
        self.expected = year.expectation(coefficients, learned["no_peers"])
        self.stops = year.stops(self.expected)
        self._settle_stops()
        self._settle_unseen()
        self._settle_limits()
        # Behind a grid limit, a loss is only what the other inverters did not make up.
        at_meter = self.stops.at_meter / year["reporting"]
        room_kw = self._settle_outage_losses(at_meter)
        self._settle_running_losses(at_meter, room_kw)

    def _of_the_day(self, column: str) -> Floats:
        return self._days[column].to_numpy()

    def _settle_stops(self) -> None:
        """Sets the shares of the plant that are down in stops `of_inverters` and `of_plant`.

        `plant_off` is the share of the record for which the whole plant stands still. A plant that is ordered to stop
        is not down, and nor is one under snow. An inverter whose outage is in the log keeps it while the plant stops.
        """
        year, sky, off = self.year, self.year.sky, self.stops.off
        is_ordered = year.mask("is_ordered")
        stands_still = plant_standstill(year.rows, year.peers, self.healthy_kw, self.shape, year.step_kw)
        self.is_idle = stands_still & ~is_ordered
        is_stopped = self.is_idle & ~self.is_snow
        # An inverter that is down on both sides of the plant's stop, or of the snow, was down meanwhile.
        is_hidden = stands_still | self.is_snow
        is_visible = ~is_hidden & year.is_sunny & np.isfinite(self.expected.typical_kw).any(axis=0)
        position, last = np.arange(len(is_visible)), len(is_visible) - 1
        before = np.maximum.accumulate(np.where(is_visible, position, 0))[is_hidden]
        after = np.minimum.accumulate(np.where(is_visible, position, last)[::-1])[::-1][is_hidden]
        was, stays = off[:, before] == 1, off[:, after] == 1
        under_snow = self.is_snow[is_hidden] & (off[:, is_hidden] == 1) & (was | stays)
        self.is_singled_out = year.singled_out()
        is_logged = (self.is_singled_out & (stands_still | (off == 1)))[:, is_hidden]
        off[:, is_hidden] = ((was & stays) | under_snow | is_logged) & year.peers.in_service[:, is_hidden]
        self.of_inverters = (year.weights * off).sum(axis=0, dtype=float).clip(0, 1)
        reached = self.power / (self.healthy_kw * (1 - self.of_inverters))
        edges = partial_stop(reached, self.scatter, beside(is_stopped, sky) & ~is_ordered & year.is_sunny)
        brief = year.brief.plant * ~is_ordered * ~self.is_snow
        self.plant_off = np.where(is_stopped, 1, np.where(brief > 0, brief, edges * (not year.is_coarse)))
        self.of_plant = self.plant_off * (1 - self.of_inverters)

    def _settle_unseen(self) -> None:
        """Sets the shares that are down in outages which no inverter shows, and then `down`.

        The `declared` share is 1 − measured / healthy energy within the log's outage, on a day on which no stop shows
        in it. One of the `logged_parts` keeps its share on a day with a stop of the plant too, and that stop takes the
        rest. The `inferred` share is a drop that has the shape of an outage.
        """
        year, seen = self.year, self.of_inverters + self.of_plant
        days = Groups(year.sky.day, year["seconds"])
        is_declared = year.is_declared_down & ~self.is_snow
        self.is_unseen = is_declared & np.repeat(days.largest(seen * is_declared) == 0, days.sizes)
        is_measured = np.isfinite(self.power + self.healthy_kw)
        counts = self.is_unseen & year.is_sunny & is_measured
        made, healthy = (days.total(np.where(counts, values, 0)) for values in (self.power, self.healthy_kw))
        share = np.repeat(1 - made / healthy, days.sizes)
        self.declared = np.where(self.is_unseen & (share >= _MIN_DECLARED_OUTAGE_SHARE), share.clip(0, 1), 0)
        running_kw = self.healthy_kw * (1 - self.of_inverters) * ~self.is_snow * ~year.mask("is_ordered")
        self.logged_parts = list(logged_parts(year, running_kw, self.plant_off > 0, self.scatter))
        for part in self.logged_parts:
            at_stops = part.within & is_declared & ~self.is_unseen & is_measured
            self.declared[at_stops] = part.share * (1 - self.of_inverters[at_stops])
            self.of_plant[at_stops] *= 1 - part.share
            self.is_unseen |= at_stops
        seen = self.of_inverters + self.of_plant
        self.inferred = np.nan_to_num(self._of_the_day("inferred_outage")) * ~is_declared * (1 - seen)
        self.inferred *= is_measured
        self.down = (seen + self.declared + self.inferred).clip(0, 1)

    def _settle_limits(self) -> None:
        """Sets `limit_kw`, the level of the limit that holds a record down, and whether that `is_curtailed`.

        A record `is_limited` by curtailment or by clipping. No limit is inferred under snow, in a stop of the plant or
        a declared outage, beside a battery, or while most inverters clip or derate.
        """
        year, running = self.year, 1 - self.down
        # What is left after a drop clips at a lower level, which is no curtailment.
        left = running * (1 - np.nan_to_num(self._of_the_day("shortfall")))
        rows = year.with_model(self.unconstrained_kw * left, self.ceiling_kw * left, self.scatter)
        limited, peers = limits(rows, year.can_wander), year.peers
        # Where most inverters are at their rating, it is a lagging one that keeps the meter flat and low.
        most_clip = 2 * peers.is_clipped.sum(axis=0) > np.maximum(peers.in_service.sum(axis=0), 1)
        is_other = self.is_snow | year.is_declared_down | year.mask("has_battery") | (self.plant_off > 0)
        is_inferred = limited["is_at_limit"].to_numpy() & ~is_other & ~most_clip & ~year.all_derate
        clips = year["flat_kw"] >= FLAT_AT_CLIPPING_SHARE * self.ceiling_kw * running
        level_kw = np.where(np.isnan(year["flat_kw"]), self.power, year["flat_kw"])
        self.limit_kw = np.where(is_inferred | clips | year.mask("is_ordered"), level_kw, np.nan)
        self.is_near_limit = limited["is_near_limit"].to_numpy() | year.all_derate
        columns = {
            "power": self.power,
            "plateau_kw": self.limit_kw,
            "down_share": self.down,
            "ceiling": self.ceiling_kw,
        }
        limit = pl.DataFrame(columns).fill_nan(None).select(limit_kind(pl.col("ceiling"))).to_series()
        self.is_curtailed = (limit == "curtailment").fill_null(False).to_numpy()
        self.is_limited = limit.is_not_null().to_numpy()

    def _settle_outage_losses(self, at_meter: Floats) -> Floats:
        """Sets `down_kw` and its parts, and gives the kW that are left below the clipping limit for other losses.

        A stopped inverter loses what its peers make likely, times `at_meter`. A stop of the plant, and an outage that
        no inverter shows, lose their share of the healthy power.
        """
        off = self.stops.off
        by_size = self.year.weights * self.healthy_kw.astype(np.float32)
        by_peers = self.expected.typical_kw * (at_meter / (1 - self.plant_off)).astype(np.float32)
        # The peers say little of the light while they are limited, or stopped themselves.
        is_blind = self.is_curtailed | self.is_snow | (self.plant_off > _MAX_PLANT_OFF_SHARE)
        is_blind &= np.isfinite(self.healthy_kw)
        self.inverter_kw = np.where(off > 0, off * np.where(is_blind | np.isnan(by_peers), by_size, by_peers), 0)
        self.plant_kw = np.nan_to_num(self.healthy_kw * self.of_plant)
        room_kw = np.nan_to_num(self.ceiling_kw - self.power - self.plant_kw, nan=np.inf).clip(0)
        self.inverter_kw *= _scaled_to(room_kw, np.nansum(self.inverter_kw, axis=0))
        stopped_kw = np.nansum(self.inverter_kw, axis=0, dtype=float)
        room_left_kw: Floats = (room_kw - stopped_kw).clip(0)
        self.unseen_kw = np.minimum(np.nan_to_num(self.healthy_kw * (self.declared + self.inferred)), room_left_kw)
        self.down_kw = stopped_kw + self.plant_kw + self.unseen_kw
        return room_left_kw

    def _settle_running_losses(self, at_meter: Floats, room_kw: Floats) -> None:
        """Books what the running plant lacks: the healthy power, less the outages and the measured power.

        Under a limit or snow, all of it is `curtailed_kw` or `snow_kw`. Otherwise the weak devices take their part.
        The rest is `derated_kw` while most inverters derate, or `short_kw` in a drop if it is above the scatter.
        """
        year = self.year
        rest_kw = np.nan_to_num(self.healthy_kw - self.down_kw - self.power).clip(0)
        self.curtailed_kw, self.snow_kw = rest_kw * self.is_curtailed, rest_kw * (self.is_snow & ~self.is_limited)
        is_running = ~self.is_curtailed & ~self.is_snow & (self.plant_off == 0) & np.isfinite(at_meter)
        devices_kw = self._settle_device_losses(is_running, at_meter, room_kw)
        is_short = (self._of_the_day("shortfall") > 0) & is_running & ~year.is_declared_down & (self.plant_off == 0)
        rest_kw = (rest_kw - self.weak_kw.sum(axis=0) - devices_kw).clip(0)
        self.derated_kw = np.where(is_running & year.all_derate, rest_kw, 0)
        self.short_kw = np.where(is_short & ~year.all_derate & (rest_kw > self.scatter * self.healthy_kw), rest_kw, 0)
        self.stowed_kw = self._stow_loss(is_running)

    def _settle_device_losses(self, is_running: Mask, at_meter: Floats, room_kw: Floats) -> Floats:
        """Sets `weak_kw` for each inverter, and `below_kw` for each fault in `below`, together within `room_kw`.

        An inverter keeps only the loss that the devices below it do not explain. The result is the sum of those
        devices' losses in kW at the inverters.
        """
        year, off = self.year, self.stops.off
        self.is_weak, self.weak_kw = self._weak_inverters(is_running)
        self.below = list(device_losses(year, self._verdicts.lagging, self._verdicts.stalled))
        gains = gained_kw(self.below, year.peers.readings, self.expected.unclipped_kw, year.peers.most_kw)
        devices_kw = np.zeros(len(room_kw))
        for loss, gain in zip(self.below, gains, strict=True):
            gain *= is_running[loss.records] & (off[loss.inverter, loss.records] == 0)
            self.weak_kw[loss.inverter, loss.records] -= gain * self.is_weak[loss.inverter, loss.records]
            devices_kw[loss.records] += gain
        scale = at_meter * _scaled_to(room_kw, (self.weak_kw.sum(axis=0) + devices_kw) * at_meter)
        self.weak_kw *= scale
        self.below_kw = [
            np.nan_to_num(gain * scale[loss.records]) for loss, gain in zip(self.below, gains, strict=True)
        ]
        return devices_kw

    def _stow_loss(self, is_running: Mask) -> Floats:
        """The kW that the running part of the plant would gain if its trackers had not left the sun together.

        The missed irradiance comes from the pyranometers, or else from the trackers' angles.
        """
        missed, by_angles = self._healthy["missed"].to_numpy(), missed_by_angles(self.year, self._verdicts.away)
        missed = np.where(missed > 1, missed, by_angles)
        # Power that lies far above the low irradiance shows that only the pyranometer's row has left the sun.
        is_stowed = is_running & (missed > 1) & (self.power < self.healthy_kw * np.sqrt(missed))
        gain = (np.fmin(self.unconstrained_kw * missed, self.ceiling_kw) - self.healthy_kw) * (1 - self.down)
        return np.where(is_stowed, gain, 0)

    def _weak_inverters(self, is_running: Mask) -> tuple[Mask, Floats]:
        """By inverter and record, whether it runs in a weak period, and the kW that it then lacks.

        That is its healthy power, up to its highest, less its reading. A record may show a gain, since noise must
        cancel over the day.
        """
        peers, day = self.year.peers, self.year.rows["day"].to_physical().to_numpy()
        is_weak, lost_kw = np.zeros(peers.readings.shape, bool), np.zeros(peers.readings.shape, np.float32)
        for index, inverter in enumerate(peers.inverters):
            if (days := self.weak.filter(inverter=inverter.id)).height:
                dates = days["day"].to_physical().to_numpy()
                healthy_kw = np.interp(day, dates, days["sound"].to_numpy()) * self.expected.unclipped_kw[index]
                short_kw = np.minimum(healthy_kw, peers.most_kw[index]) - peers.readings[index]
                is_weak[index] = (
                    np.isin(day, dates) & is_running & (self.stops.off[index] == 0) & ~self.stops.silent[index]
                )
                is_weak[index] &= np.isfinite(short_kw)
                lost_kw[index] = np.where(is_weak[index], short_kw, 0)
        return is_weak, lost_kw

    def _excused(self) -> tuple[Mask, Mask]:
        """For each record whether a stop of the whole plant is excused, and by inverter whether its stop is.

        An entry that names inverters excuses only those. One that names no equipment excuses all.
        """
        year, is_stopped = self.year, self.plant_off > 0
        of_plant, of_inverters = np.zeros(year.rows.height, bool), np.zeros(self.stops.off.shape, bool)
        for event in (event for event in year.plant.declared("outage") if event.excused):
            within, named = year.within(event), year.named_by(event)
            # Other equipment, such as the grid or a transformer, stands for the plant unless it is only a part.
            is_plant = named.all() if named.any() else not any(part.event is event for part in self.logged_parts)
            # It covers inverters that are down by themselves only if the plant stood still for most of the time.
            in_sun = within & year.is_sunny
            covers_all = event.equipment is None or 2 * (in_sun & is_stopped).sum() > in_sun.sum()
            of_inverters |= within & (named[:, None] | (is_plant & (covers_all | is_stopped)))
            of_plant |= within & is_plant
        return of_plant, of_inverters

    def states(self) -> pl.DataFrame:
        """The columns of `states`, for the records of daylight.

        The brief, excused and inferred shares are parts of `down_share`. The inferred share has the outages that only a
        drop shows, the inverters that are presumed down, and a standstill that may be a battery charging.
        """
        year, (excused_plant, excused_inverters) = self.year, self._excused()
        stopped = year.weights * self.stops.off
        is_excused = np.zeros(year.rows.height, bool)
        for event in (event for event in year.plant.declared("outage") if event.excused):
            is_excused |= year.within(event)
        with_plant = self.plant_off * ((year.weights - stopped) * excused_inverters).sum(axis=0)
        excused = (stopped * excused_inverters).sum(axis=0) + np.where(excused_plant, self.of_plant, with_plant)
        excused += is_excused * self.declared
        presumed = (stopped * self.stops.is_presumed * ~year.is_declared_down).sum(axis=0)
        may_charge = year.mask("has_battery") & np.isnan(year["power_dc"]) & ~year.is_declared_down
        brief = year.brief.plant * (1 - self.of_inverters) + (stopped * (year.brief.inverters > 0)).sum(axis=0)
        is_unwatched = ~np.isfinite(year.peers.readings).any(axis=0) & ~year.is_declared_down
        columns = {
            "down_share": self.down,
            "brief_share": np.minimum(brief, self.down),
            "excused_share": np.minimum(excused, self.down),
            "inferred_share": np.minimum(self.inferred + presumed + self.of_plant * may_charge, self.down),
            "snowed_share": (self.is_idle & self.is_snow) * (1 - self.down),
            "dropped_share": np.nan_to_num(self._of_the_day("shortfall")) * is_unwatched * (1 - self.down),
            "plateau_kw": self.limit_kw,
            "is_unclear": self.is_near_limit | self.is_unseen,
            "is_snow": self.is_snow,
            "is_seen": year.is_sunny & (np.isfinite(self.power) | np.isfinite(year.peers.readings).any(axis=0)),
            "healthy_kw": self.healthy_kw,
            "down_kw": self.down_kw,
            "snow_kw": self.snow_kw,
            "curtailed_kw": self.curtailed_kw,
        }
        rounded = pl.col("healthy_kw").round_sig_figs(4)
        return (
            pl.DataFrame(columns)
            .hstack(self._healthy.select("shape", "shade", "scatter"))
            .fill_nan(None)
            .with_columns(rounded)
        )


def _scaled_to(room: Floats, total: Floats) -> Floats:
    """The factor that keeps a total within the room that is left."""
    return np.where(total > room, room / total, 1)
