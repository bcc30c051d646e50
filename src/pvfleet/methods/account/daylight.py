"""A year's records of daylight, with what the model and the account both need: the sky, the peers and their stops."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from pvfleet.methods.account.limits import with_orders
from pvfleet.methods.account.stops import Stops, inverter_stops
from pvfleet.methods.arrays import Floats, Mask, as_float
from pvfleet.methods.conditioning.corrections import is_marked
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter, power_of
from pvfleet.methods.equipment.status import with_status
from pvfleet.methods.events import during, size_of_the_day, touched
from pvfleet.methods.healthy.peers import Expectation, Peers
from pvfleet.methods.healthy.sky import SkyState, sky_of
from pvfleet.methods.performance.expected import nameplate_power
from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.quality.combine import counter_tick_kw, is_coarse
from pvfleet.methods.quality.flat_lining import flat_lining_level
from pvfleet.methods.thermal import STC_IRRADIANCE, STC_TEMPERATURE, SUNNY_W_M2
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant

_MIN_DAYLIGHT_POWER_SHARE = 0.01
"""Where irradiance is missing, a record is daylight if the plant or an inverter makes more than this share of its
highest power."""

_NOMINAL_RATIO_RECORDS = 301  # the smoothing of nominal power over the nameplate at 25 °C


class BriefStops(NamedTuple):
    """The share of each record for which finer records show a stop."""

    plant: Floats
    inverters: Floats
    """By inverter and record."""


class Daylight:
    """One year's `rows`: the conditioned records in which there is light, or else power.

    The rows gain these columns:

    - `unit_kw`: the nominal power, which is the nameplate at the record's irradiance and temperature.
    - `flat_kw`: the level at which power flat-lines, if it does.
    - `set_point` and `is_ordered`, from `with_orders`.
    - `has_battery`: a battery works behind the meter on that day.
    - `is_unreliable`: the day has a battery, stalled trackers, or a clock whose error is not known.

    `can_wander` says whether the meter and the irradiance are good enough to show a limit that is never flat.
    """

    def __init__(
        self,
        records: pl.DataFrame,
        corrections: pl.DataFrame,
        brief_stops: pl.DataFrame,
        plant: Plant,
        inverters: Sequence[Inverter],
    ) -> None:
        self.plant, self._brief_stops, self.step_kw = plant, brief_stops, counter_tick_kw(records)
        self.equipment, self.is_coarse = Equipment.of(plant, sensors_in(records.columns)), is_coarse(records)
        load = records["power"].to_numpy() / max(as_float(records["power"].max()), 1e-9)
        for inverter in inverters:
            load = np.fmax(load, power_of(records, inverter.columns) / max(inverter.most_kw, 1e-9))
        poa = records["poa"].to_numpy()
        self.is_daylight: Mask = np.where(np.isnan(poa), load > _MIN_DAYLIGHT_POWER_SHARE, poa >= DAYLIGHT_W_M2)
        irradiance = pl.coalesce("irradiance", "poa")
        at_25_c = nameplate_power(plant, pl.lit(STC_TEMPERATURE), irradiance) * size_of_the_day(plant)
        # Where the rear sensor or the temperature is missing, the records around show what they would add.
        typical_ratio = (
            (pl.col("nominal_kw") / at_25_c)
            .fill_nan(None)
            .rolling_median(_NOMINAL_RATIO_RECORDS, min_samples=1, center=True)
        )
        rows = with_orders(records.with_columns(flat_kw=flat_lining_level(records, self.step_kw)), plant)
        self.rows = rows.filter(self.is_daylight).with_columns(
            irradiance=irradiance,
            unit_kw=pl.coalesce("nominal_kw", at_25_c * typical_ratio.fill_null(1)).clip(0),
            has_battery=is_marked(corrections, "storage"),
            is_unreliable=is_marked(corrections, "unsettled", "stalled", "storage"),
        )
        self.peers = Peers(self.rows, inverters)
        self.light: Floats = np.where(np.isnan(poa), load * STC_IRRADIANCE, poa)[self.is_daylight]
        """In W/m². Where no irradiance is known, it is a guess from power."""
        self.is_sunny: Mask = self.light > SUNNY_W_M2
        self.can_wander = not self.is_coarse and irradiance_source(plant) in ("poa", "ghi")

    def __getitem__(self, column: str) -> Floats:
        return self.rows[column].to_numpy()

    def mask(self, column: str) -> Mask:
        return self.rows[column].to_numpy()

    @cached_property
    def sky(self) -> SkyState:
        return sky_of(self.rows, self.light)

    @cached_property
    def is_declared_down(self) -> Mask:
        return during(self.rows, self.plant, "outage").to_numpy()

    @cached_property
    def is_declared_for_plant(self) -> Mask:
        """For each record, whether the log has an outage that is not only that of some inverters."""
        events = [event for event in self.plant.declared("outage") if not self.equipment.singled_out(event)]
        return touched(self.rows, events, self.plant.site.zone).to_numpy()

    def singled_out(self, block: str | None = None) -> Mask:
        """By inverter and record, whether the log has its outage apart from that of this block, or of the plant."""
        mask, names = np.zeros(self.peers.readings.shape, bool), [inverter.id for inverter in self.peers.inverters]
        for event in self.plant.declared("outage"):
            if event.equipment and (within := self.within(event)).any():
                mask[np.isin(names, self.equipment.singled_out(event, block))] |= within
        return mask

    @cached_property
    def weights(self) -> Floats:
        """Each inverter's share of the part of the plant that is built, and that reports."""
        built = self.peers.sizes * self.peers.in_service
        return np.asarray(built / np.maximum(built.sum(axis=0) * self["reporting"], 1e-9), np.float32)

    def within(self, event: Event) -> Mask:
        """For each record, whether the event touches it."""
        return touched(self.rows, [event], self.plant.site.zone).to_numpy()

    def named_by(self, event: Event) -> Mask:
        """For each inverter, whether the event names it or a device that it lies within."""
        return np.isin([inverter.id for inverter in self.peers.inverters], self.equipment.named_by(event))

    def says(self, meaning: str) -> Mask:
        """By inverter and record, whether its status has this meaning in the plant file's `status_codes`."""
        return with_status(self.rows, self.peers.inverters, getattr(self.plant.status_codes, meaning), self.plant)

    @cached_property
    def all_derate(self) -> Mask:
        """For each record, whether most inverters report derating. None of them then has a healthy peer."""
        return np.asarray(2 * self.says("derating").sum(axis=0) > self.peers.in_service.sum(axis=0))

    @cached_property
    def brief(self) -> BriefStops:
        """The stops within records of sunshine, of the plant and of each inverter in service."""
        rows = self.rows.select("time", row=pl.int_range(pl.len())).filter(self.is_sunny)
        stops, of_plant = self._brief_stops.join(rows, on="time"), np.zeros(self.rows.height)
        of_inverters = np.zeros(self.peers.readings.shape, np.float32)
        places = {column: index for index, inverter in enumerate(self.peers.inverters) for column in inverter.columns}
        for (sensor,), of_sensor in stops.partition_by("sensor", as_dict=True).items():
            target = of_plant if sensor is None else of_inverters[places[str(sensor)]]
            target[of_sensor["row"].to_numpy()] = of_sensor["time_share"].to_numpy()
        return BriefStops(of_plant, of_inverters * self.peers.in_service)

    def on_days(self, days: pl.DataFrame) -> Mask:
        """By inverter and record, whether a table with `inverter` and `day` has that day."""
        mask, day = np.zeros(self.peers.readings.shape, bool), self.rows["day"]
        places = {inverter.id: index for index, inverter in enumerate(self.peers.inverters)}
        for (name,), rows in days.partition_by("inverter", as_dict=True).items():
            mask[places[str(name)]] = day.is_in(rows["day"].implode()).to_numpy()
        return mask

    def expectation(self, coefficients: Floats, no_peers: pl.DataFrame | None = None) -> Expectation:
        """What each inverter would make. `no_peers` has the `inverter` and `day` of those that are weak."""
        is_weak = False if no_peers is None else self.on_days(no_peers)
        return self.peers.expectation(coefficients, self.sky, self.brief.inverters > 0, is_weak)

    def stops(self, expected: Expectation) -> Stops:
        """The `inverter_stops`, corrected by the log, the status codes and the brief stops.

        An inverter without a reading is presumed down if it had stopped before, or the log has its outage. With a
        status of fault, it is known to be down. It is not down if its status or the log says that it is curtailed. At a
        plant without a meter, one whose status is running is only silent.
        """
        presumed = np.array([inverter.is_presumed_down(self.rows) for inverter in self.peers.inverters], bool)
        presumed = presumed.reshape(self.peers.readings.shape)
        for event in self.plant.declared("outage"):
            presumed |= self.within(event) & self.named_by(event)[:, None]
        presumed |= self.says("fault")
        is_metered = np.full(self.rows.height, self.plant.has_meter) & ~self.mask("has_battery")
        stops = inverter_stops(self.rows, self.peers, expected, self.sky, is_metered, presumed)
        stops.is_presumed[self.says("fault")] = False
        stops.off[self.says("limited") & (self.peers.readings >= 0)] = 0
        if not self.plant.has_meter:  # a meter would know better than the status
            runs = self.says("running") & (stops.off == 1)
            stops.off[runs], stops.silent[runs] = 0, True
        np.copyto(stops.off, self.brief.inverters, where=(self.brief.inverters > 0) & (stops.off < 1))
        for event in (event for event in self.plant.declared("curtailment") if event.equipment):
            named = self.named_by(event)
            stops.off[self.within(event) & (named | ~named.any())[:, None]] = 0
        return stops

    def with_model(self, unconstrained_kw: Floats, most_kw: Floats, scatter: Floats) -> pl.DataFrame:
        """The rows as `limits` takes them, with the model's power without clipping and its highest power, in kW."""
        columns = pl.DataFrame(
            {"unconstrained_kw": unconstrained_kw, "most_kw": most_kw, "scatter": scatter, "height": self.sky.height}
        ).fill_nan(None)
        needed = ("time", "seconds", "day", "power", "power_sd", "poa", "poa_sd", "irradiance", "set_point", "stand_in")
        return self.rows.select(*needed, "flat_kw").hstack(columns.cast(pl.Float64))
