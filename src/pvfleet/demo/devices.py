"""The strings and trackers of a simulated tracker plant, with faults whose cost is known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl
from pvlib import irradiance, tracking

from pvfleet.demo import physics
from pvfleet.demo.simulator import Scenario
from pvfleet.demo.weather import CLIMATES, Floats, Weather, simulated_weather

_VOLTS = 1100
_BELOW_INVERTER = (("CB", "combiner", "current"), ("TRK", "tracker", "angle"))  # the prefix, the kind and the reading


@dataclass(frozen=True)
class Fault:
    """From `start` to before `end`, in days: a combiner loses the share `lost`, or a tracker stands at `angle`."""

    inverter: int
    device: int
    """Both count from 1. Combiner n lies on tracker n, and beyond the last tracker on the first again."""
    start: float
    end: float = np.inf
    lost: float = 0.0
    angle: float | None = None


class DevicePlant:
    """A tracker plant with so many combiners and trackers on each inverter."""

    def __init__(self, scenario: Scenario, combiners: int, trackers: int, faults: Sequence[Fault] = ()) -> None:
        self._scenario, self._counts, self._faults = scenario, (combiners, trackers), faults
        climate, rng = CLIMATES[scenario.climate], np.random.default_rng(scenario.seed)
        self._weather = weather = simulated_weather(
            climate, scenario.first_day, scenario.days, scenario.step_minutes, rng
        )
        turned = tracking.singleaxis(
            weather.zenith,
            weather.azimuth,
            axis_azimuth=180,
            max_angle=physics.TRACKER_MAX_ANGLE_DEG,
            gcr=physics.TRACKER_GCR,
        )
        self._angle: Floats = np.nan_to_num(turned["tracker_theta"])
        self._poa = _in_plane(self._angle, weather)
        self._t_module = physics.module_temperature(self._poa, weather.t_ambient, weather.wind)
        minutes = pl.duration(minutes=pl.int_range(len(self._poa)) * scenario.step_minutes)
        self.stamps = pl.select(Timestamp=pl.lit(datetime.combine(scenario.first_day, datetime.min.time())) + minutes)

    def blocks(self, rows: slice = slice(None)) -> Iterator[dict[str, Floats]]:
        """For each inverter, the columns of its power, its combiners' currents and its trackers' angles."""
        design, (combiners, trackers) = self._scenario.design, self._counts
        days, rating = self._weather.hours[rows] / 24, design.ac_kw / design.inverters
        for number in range(1, design.inverters + 1):
            rng = np.random.default_rng([self._scenario.seed, number])
            strings, angles = rng.choice([10, 11, 12], combiners), np.tile(self._angle[rows], (trackers, 1))
            poa, working_share = np.tile(self._poa[rows], (trackers, 1)), np.ones((combiners, len(days)))
            for fault in (fault for fault in self._faults if fault.inverter == number):
                during, device = (days >= fault.start) & (days < fault.end), fault.device - 1
                if fault.angle is None:
                    working_share[device, during] = 1 - fault.lost
                else:
                    angles[device, during] = fault.angle
                    poa[device, during] = _in_plane(np.full(len(self._poa), fault.angle), self._weather)[rows][during]
            dc_kw = physics.dc_power(design, poa, self._t_module[rows])[np.arange(combiners) % trackers] * working_share
            dc_kw *= (strings / strings.sum() / design.inverters)[:, None]
            unclipped_kw = physics.inverter_output(dc_kw.sum(axis=0), rating)
            amps = 1000 * dc_kw / _VOLTS * (rating / unclipped_kw.clip(rating)) * rng.normal(1, 0.01, (combiners, 1))
            yield {
                f"INV{number} power": unclipped_kw.clip(None, rating) * rng.normal(1, 0.002, len(days)),
                **{
                    f"INV{number} CB{n} current": row * rng.normal(1, 0.004, len(days)) for n, row in enumerate(amps, 1)
                },
                **{f"INV{number} TRK{n} angle": row + rng.normal(0, 0.2, len(days)) for n, row in enumerate(angles, 1)},
            }

    def scada(self, rows: slice = slice(None)) -> pl.DataFrame:
        """These rows of the plant's export: the meter, the weather and every device."""
        columns = {name: values.astype(np.float32) for block in self.blocks(rows) for name, values in block.items()}
        meter = physics.AC_LOSSES * sum(values for name, values in columns.items() if name.endswith("power"))
        weather = {"POA": self._poa, "GHI": self._weather.ghi, "Air": self._weather.t_ambient, "Module": self._t_module}
        logged = {"Meter": np.asarray(meter), **{name: values[rows] for name, values in weather.items()}, **columns}
        return self.stamps[rows].hstack(pl.DataFrame({name: np.round(values, 2) for name, values in logged.items()}))

    def equipment(self) -> pl.DataFrame:
        """The plant's equipment sheet."""
        rows: list[tuple[str, str, str | None, str]] = []
        for inverter in (f"INV{number}" for number in range(1, self._scenario.design.inverters + 1)):
            rows.append((inverter, "inverter", None, f"{inverter} power"))
            for count, (prefix, kind, reading) in zip(self._counts, _BELOW_INVERTER, strict=True):
                names = (f"{inverter} {prefix}{number}" for number in range(1, count + 1))
                rows += [(name, kind, inverter, f"{name} {reading}") for name in names]
        return pl.DataFrame(rows, ["id", "kind", "parent", "columns"], orient="row")


def _in_plane(angle: Floats, weather: Weather) -> Floats:
    """The irradiance in W/m² on a tracker at these angles, which are positive towards the west."""
    sun, sky = (weather.zenith, weather.azimuth), (weather.dni, weather.ghi, weather.dhi)
    plane = np.abs(angle), np.where(angle < 0, 90, 270)
    return np.asarray(irradiance.get_total_irradiance(*plane, *sun, *sky, albedo=physics.ALBEDO)["poa_global"])
