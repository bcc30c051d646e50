"""The plant file."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pvfleet.schemas.base import HOUR, Positive, Seconds, Settings, Zone
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.sources import Model, Source
from pvfleet.schemas.tracking import Guarantee, SoilingStation, Tracking


class Site(Settings):
    timezone: Zone | None = None
    """Days, months and test windows are cut in this zone. A name such as America/Chicago, or UTC-6."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """East is positive."""
    altitude_m: Annotated[float, Field(ge=-500, le=7000)] = 0.0

    @property
    def zone(self) -> str:
        return self.timezone or "UTC"

    @property
    def position(self) -> tuple[float, float] | None:
        return None if self.latitude is None or self.longitude is None else (self.latitude, self.longitude)


class Tracker(Settings):
    max_angle: Annotated[float, Field(gt=0, le=90)] = 55.0
    gcr: Annotated[float, Field(gt=0, lt=1)] = 0.33
    """The ground coverage ratio."""
    backtrack: bool = True


class Thermal(Settings):
    """The Sandia temperature model. The defaults are for glass and polymer on an open rack."""

    a: Annotated[float, Field(ge=-5, le=-2)] = -3.56
    b: Annotated[float, Field(ge=-0.3, le=0)] = -0.075
    delta_t: Annotated[float, Field(ge=0, le=15)] = 3.0
    """How much warmer the cell is than the module's back, at 1000 W/m²."""


class System(Settings):
    dc_kw: Positive | None = None
    """The modules' nameplate at STC."""
    ac_kw: Positive | None = None
    """The AC rating: the inverters', or the grid limit if that is lower."""
    gamma_pct_per_c: Annotated[float, Field(ge=-1.5, le=-0.05)] | None = None
    """The modules' power temperature coefficient, such as -0.37."""
    bifaciality: Annotated[float, Field(ge=0, le=1)] | None = None
    tilt: Annotated[float, Field(ge=0, le=90)] | None = None
    """Of a fixed array, in degrees. It is needed only without a `poa` sensor, and fitted if left out."""
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """Degrees east of north. By default the array faces the equator."""
    tracker: Tracker | None = None
    """For a horizontal north-south axis. Write {} for the usual one."""
    thermal: Thermal = Thermal()
    losses_pct: Annotated[float, Field(ge=0, lt=60)] = 10.0
    """From the nameplate to the meter, without heat, soiling and outages.

    It gives expected power if there is no model.
    """

    @property
    def rating_kw(self) -> float | None:
        """The larger nameplate: the yardstick for what a meter can read."""
        return max(filter(None, (self.dc_kw, self.ac_kw)), default=None)


class Range(Settings):
    min: float | None = None
    max: float | None = None


class Validation(Settings):
    missing: Literal["omit", "interpolate"] = "omit"
    """How energy and PR treat missing and invalid data. Capacity tests always omit it."""
    max_gap: Annotated[Seconds, Field(le=6 * HOUR)] = HOUR
    """The longest gap that is interpolated."""
    checks: list[Literal["range", "dead", "abrupt", "disagreement"]] = Field(
        default=["range", "dead", "abrupt", "disagreement"]
    )
    """The checks that flag readings."""
    ranges: dict[
        Literal["power", "power_dc", "inverter_power", "poa", "poa_rear", "ghi", "t_ambient", "t_module", "wind"], Range
    ] = Field(default_factory=dict)
    """Limits of a valid reading, in kW, W/m², °C and m/s."""


class Plant(Settings):
    """One solar plant. Every block is optional: an analysis runs when its inputs are there."""

    name: str | None = None
    site: Site = Site()
    system: System = System()
    scada: list[Source] = Field(default_factory=list)
    """One entry per logger or export. They are joined on time."""
    validation: Validation = Validation()
    model: Model | None = None
    tracking: Tracking = Tracking()
    guarantees: dict[str, Guarantee] = Field(default_factory=dict)
    soiling_station: SoilingStation | None = None
    capacity_tests: dict[str, CapacityTest] = Field(default_factory=dict)

    @property
    def channels(self) -> set[str]:
        """The channels that the records will have. Energy or the inverters stand in for a power meter."""
        declared = {name for source in self.scada for name in source.declared}
        return (declared | {"power"} if declared & {"energy", "inverter_power"} else declared) - {"energy"}

    @property
    def file_patterns(self) -> list[list[str]]:
        """Every data file that the plant file names, by block."""
        return [*(source.files for source in self.scada), *([[self.model.file]] if self.model else [])]

    def with_test(self, name: str, changes: Mapping[str, object]) -> "Plant":
        """The plant with this one capacity test, some of its keys replaced."""
        test = self.capacity_tests.get(name)
        keys = {key: getattr(test, key) for key in test.model_fields_set} if test else {}
        if "interval" in keys:
            keys["interval"] = f"{keys['interval']}s"
        return Plant.model_validate({**dict(self), "capacity_tests": {name: {**keys, **changes}}})

    def rear_weight(self, test: CapacityTest) -> float:
        """What rear irradiance counts for in a test: the bifaciality, or 0 for front irradiance alone."""
        return (self.system.bifaciality or 0.0) if test.irradiance != "front" and "poa_rear" in self.channels else 0.0

    @model_validator(mode="after")
    def _blocks_fit_together(self) -> Self:
        if self.scada and self.site.timezone is None:
            raise ValueError("site.timezone: is needed to cut days. Add it, like site: {timezone: America/Chicago}")
        station_channels = {name for name in self.channels if name.startswith("soiling_")}
        if station_channels and self.soiling_station is None:
            raise ValueError("soiling_station: is needed for the soiling channels. Add it, like {clean_isc_a: 11.4}")
        if self.soiling_station and not (
            "soiling_clean_isc" in station_channels and station_channels & {"soiling_soiled_isc", "soiling_soiled_pmax"}
        ):
            raise ValueError(
                "soiling_station: needs the channels soiling_clean_isc, and soiling_soiled_pmax or soiling_soiled_isc"
            )
        for name, test in self.capacity_tests.items():
            if test.irradiance == "total" and not self.rear_weight(test):
                raise ValueError(
                    f"capacity_tests.{name}.irradiance: total needs system.bifaciality and a poa_rear channel"
                )
            if test.reporting_conditions.source == "model" and self.model is None:
                raise ValueError(f"capacity_tests.{name}.reporting_conditions.source: there is no model block")
        return self
