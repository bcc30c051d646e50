"""The plant file as a whole: its blocks, and the checks that span several of them."""

from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, JsonValue, TypeAdapter, ValidationInfo, field_validator, model_validator

from pvfleet.schemas.base import Settings
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.capacity_needs import needs_of
from pvfleet.schemas.commercial import Availability, Budget, Cleaning, Tariff, Warranty
from pvfleet.schemas.commissioning import Commissioning
from pvfleet.schemas.contract import AcLossTest
from pvfleet.schemas.equipment import Device, EquipmentSheet, StatusCodes, check_tree
from pvfleet.schemas.events import Event, EventKind, EventLog
from pvfleet.schemas.fetched import SERVICE_CHANNELS, channels_of
from pvfleet.schemas.guarantees import EnergyTest, Guarantee
from pvfleet.schemas.inverters import InverterField, InverterTest
from pvfleet.schemas.monitoring import Monitoring
from pvfleet.schemas.retests import with_inherited_terms
from pvfleet.schemas.reviews import Reviews, WorkList
from pvfleet.schemas.sections import Section
from pvfleet.schemas.sheets import Sheet, sheets_in
from pvfleet.schemas.site import Site
from pvfleet.schemas.sources import Model, Source
from pvfleet.schemas.system import System
from pvfleet.schemas.tags import Tag
from pvfleet.schemas.tracking import SoilingStation, Tracking
from pvfleet.schemas.units import find_unit
from pvfleet.schemas.validation import Validation

_EVENTS, _DEVICES = TypeAdapter(list[Event]), TypeAdapter(list[Device])


class Plant(Settings):
    """One solar plant. Every block is optional: an analysis runs when its inputs are there."""

    name: str | None = None
    tags: dict[Tag, Tag] = Field(default_factory=dict)
    """What plants are grouped by, like {module_type: PERC, climate: desert}."""
    site: Site = Site()
    system: System = System()
    scada: list[Source] = Field(default_factory=list)
    """One entry per logger or export. They are joined on time."""
    events: list[Event] | EventLog = Field(default_factory=list)
    """What is known to have happened: a list, or a table like {file: log.csv}."""
    equipment: list[Device] | EquipmentSheet = Field(default_factory=list)
    """The devices, from blocks down to strings and trackers: a list, or a table like {file: equipment.csv}."""
    status_codes: StatusCodes = StatusCodes()
    """What the inverters' status codes mean, like {running: [10], fault: [20, 21]}."""
    validation: Validation = Validation()
    model: Model | None = None
    sections: dict[str, Section] = Field(default_factory=dict)
    monitoring: Monitoring = Monitoring()
    ac_loss_test: AcLossTest | None = None
    tracking: Tracking = Tracking()
    guarantees: dict[str, Guarantee] = Field(default_factory=dict)
    energy_tests: dict[str, EnergyTest] = Field(default_factory=dict)
    soiling_station: SoilingStation | None = None
    capacity_tests: dict[str, CapacityTest] = Field(default_factory=dict)
    inverter_tests: dict[str, InverterTest] = Field(default_factory=dict)
    inverter_field: InverterField = InverterField()
    commissioning: Commissioning | None = None
    tariff: Tariff | None = None
    budget: Budget | None = None
    availability: Availability = Availability()
    cleaning: Cleaning | None = None
    warranty: Warranty | None = None
    reviews: Reviews = Reviews()
    work_list: WorkList = WorkList()
    custom: dict[str, JsonValue] = Field(default_factory=dict)
    """Any settings for analyses that you write yourself."""

    def only(self, blocks: Collection[str]) -> "Plant":
        """A copy with only these blocks. Reading another raises LookupError.

        An asset is redone only when a block that it declares changes, so it must not read any other.
        """
        copy = self.model_copy()
        for name in set(Plant.model_fields) - set(blocks):
            vars(copy).pop(name, None)
        return copy

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in Plant.model_fields:
                raise LookupError(
                    f'the block "{name}" of the plant file is read, and is not among the asset\'s settings'
                )
            return super().__getattr__(name)

    @property
    def channels(self) -> set[str]:
        """The channels that the records will have. Energy or the inverters stand in for a power meter."""
        declared = {name for source in self.scada for name in source.declared}
        return (declared | {"power"} if declared & {"energy", "inverter_power"} else declared) - {"energy"}

    @property
    def has_meter(self) -> bool:
        """Whether power or energy is metered, and is not only the sum of the inverters."""
        return any(name in source.declared for source in self.scada for name in ("power", "energy"))

    @property
    def models(self) -> dict[str | None, Model]:
        """Each model by the name of its section. The whole plant's is under None."""
        models = [(None, self.model), *((name, section.model) for name, section in self.sections.items())]
        return {name: model for name, model in models if model}

    @property
    def file_patterns(self) -> list[list[str]]:
        """Every data file that the plant file names, by block."""
        return [*self.scada_files, *self.model_files, *self.sheet_files, *self.price_files]

    @property
    def scada_files(self) -> list[list[str]]:
        """The patterns of the local SCADA exports, the event log and the equipment sheet."""
        sheets = [[block.file] for block in (self.events, self.equipment) if isinstance(block, Sheet)]
        return [*(source.local_files for source in self.scada), *sheets]

    @property
    def price_files(self) -> list[list[str]]:
        return [self.tariff.prices.files] if self.tariff and self.tariff.prices else []

    @property
    def model_files(self) -> list[list[str]]:
        return [[model.file] for model in self.models.values()]

    @property
    def sheet_files(self) -> list[list[str]]:
        return [[sheet.file] for sheet in self.sheets]

    @property
    def sheets(self) -> list[Sheet]:
        """The laboratory logs and the field sheets of commissioning."""
        return [sheet for block in (*self.inverter_tests.values(), self.commissioning) for sheet in sheets_in(block)]

    def declared(self, *kinds: EventKind) -> list[Event]:
        """The events of these kinds, in order of time. A log must have been read into the list by then."""
        assert isinstance(self.events, list)
        return sorted((event for event in self.events if event.kind in kinds), key=lambda event: event.bounds[0])

    @property
    def devices(self) -> list[Device]:
        """The declared equipment. A sheet must have been read into the list by then."""
        assert isinstance(self.equipment, list)
        return self.equipment

    @property
    def size_days(self) -> list[date]:
        """The first day of each stretch with one declared size. The first stretch begins at `date.min`."""
        spans = [event.days for event in self.declared("capacity_change")]
        reversions = [last + timedelta(days=1) for _, last in spans if last < date.max]
        return sorted({date.min, *(first for first, _ in spans), *reversions})

    def on(self, day: date) -> "Plant":
        """The plant with the ratings that it had on that day."""
        ratings: dict[str, float] = {}
        for event in self.declared("capacity_change"):
            if event.days[0] <= day <= event.days[1]:
                ratings |= event.model_dump(include={"dc_kw", "ac_kw"}, exclude_none=True)
        return self.model_copy(update={"system": self.system.model_copy(update=ratings)}) if ratings else self

    @property
    def at_its_largest(self) -> "Plant":
        """The plant with the largest ratings that it ever had, which bound what a meter can read."""
        return max(map(self.on, self.size_days), key=lambda plant: plant.system.rating_kw or 0)

    def with_test(self, name: str, changes: Mapping[str, object]) -> "Plant":
        """The plant with some keys of one capacity test replaced."""
        test = self.capacity_tests.get(name)
        keys = {key: getattr(test, key) for key in test.model_fields_set} if test else {}
        if "interval" in keys:
            keys["interval"] = f"{keys['interval']}s"
        return Plant.model_validate(
            {**dict(self), "capacity_tests": self.capacity_tests | {name: keys | dict(changes)}}
        )

    def rear_weight(self, test: CapacityTest) -> float:
        """What rear irradiance counts for in a test: the bifaciality, or 0 for front irradiance alone."""
        return self.system.rear_factor if test.irradiance != "front" and "poa_rear" in self.channels else 0.0

    @field_validator("events", mode="before")
    @classmethod
    def _list_or_log(cls, events: object, info: ValidationInfo) -> object:
        """Validates only the form that was meant, so that an error speaks of that form alone."""
        is_log = isinstance(events, EventLog) or (isinstance(events, dict) and "kind" not in events)
        zone = info.data.get("site", Site()).zone
        return EventLog.model_validate(events).at_site(zone) if is_log else _EVENTS.validate_python(events)

    @field_validator("equipment", mode="before")
    @classmethod
    def _list_or_sheet(cls, equipment: object) -> object:
        if isinstance(equipment, EquipmentSheet) or (isinstance(equipment, dict) and "id" not in equipment):
            return EquipmentSheet.model_validate(equipment)
        check_tree(devices := _DEVICES.validate_python(equipment))
        return devices

    @field_validator("scada", mode="before")
    @classmethod
    def _set_points_in_percent(cls, sources: Any, info: ValidationInfo) -> Any:
        """Turns a `power_limit` that is logged as a share of the AC rating into one in kW, by way of its `scale`."""
        sources = deepcopy(sources)
        for source in sources if isinstance(sources, list) else ():
            channels = source.get("channels") if isinstance(source, dict) else None
            limit = channels.get("power_limit") if isinstance(channels, dict) else None
            if isinstance(limit, dict) and (unit := find_unit(str(limit.get("unit")))) and unit.quantity == "ratio":
                if not (ac_kw := info.data.get("system", System()).ac_kw):
                    raise ValueError(f"a power_limit in {unit.name} is a share of system.ac_kw. Set that too")
                limit |= {"unit": "kW", "scale": float(limit.get("scale", 1)) * unit.factor * ac_kw}
        return sources

    @field_validator("scada", mode="before")
    @classmethod
    def _all_weather_from_a_service(cls, sources: Any) -> Any:
        """Gives a weather service all its channels by default, if the plant measures no weather.

        Beside sensors on the site, the service's air temperature and wind would be averaged in with theirs.
        """
        if not (isinstance(sources, list) and all(isinstance(source, dict) for source in sources)):
            return sources
        declared = (source.get("channels") for source in sources)
        if any(isinstance(names, dict) and names.keys() & {"poa", *SERVICE_CHANNELS} for names in declared):
            return sources
        return [
            {"channels": channels_of(source["service"])} | source if source.get("service") else source
            for source in sources
        ]

    @model_validator(mode="after")
    def _fetched_sources_stay_apart(self) -> Self:
        origins: dict[str, object] = {}
        for index, source in enumerate(self.scada):
            if source.service and not self.site.position:
                raise ValueError(f"scada[{index}].service: needs site.latitude and site.longitude")
            if source.service and not source.start and all(other.service for other in self.scada):
                raise ValueError(f"scada[{index}].start: is needed, since no other source shows which days to fetch")
            fetched_from: Sequence[object] = source.urls or [source.database or source.service] * source.is_fetched
            for pattern, origin in zip(source.landed_files, fetched_from, strict=True):
                if origins.setdefault(pattern, origin) != origin:
                    raise ValueError(
                        f"scada[{index}].fetch.kept_as: is needed, since another source's data is kept under the same "
                        "name. Give it any name of its own"
                    )
        return self

    @field_validator("capacity_tests", mode="before")
    @classmethod
    def _retests_keep_their_terms(cls, tests: object) -> object:
        return with_inherited_terms(tests) if isinstance(tests, dict) else tests

    @model_validator(mode="after")
    def _blocks_fit_together(self) -> Self:
        if self.scada and self.site.timezone is None:
            raise ValueError("site.timezone: is needed to cut days. Add it, like site: {timezone: America/Chicago}")
        thermometer = {"measured": "t_module", "modelled": "t_ambient"}.get(self.tracking.module_temperature)
        if self.scada and thermometer and thermometer not in self.channels:
            raise ValueError(f"tracking.module_temperature: needs a {thermometer} channel")
        if self.budget and not (self.budget.monthly_kwh or self.model):
            raise ValueError("budget: needs monthly_kwh, or a model whose months are the budget")
        station_channels = {name for name in self.channels if name.startswith("soiling_")}
        if station_channels and self.soiling_station is None:
            raise ValueError("soiling_station: is needed for the soiling channels. Add it, like {clean_isc_a: 11.4}")
        if self.soiling_station and not (
            "soiling_clean_isc" in station_channels and station_channels & {"soiling_soiled_isc", "soiling_soiled_pmax"}
        ):
            raise ValueError(
                "soiling_station: needs the channels soiling_clean_isc, and soiling_soiled_pmax or soiling_soiled_isc"
            )
        if self.soiling_station and self.soiling_station.hours_from_noon and not self.site.position:
            raise ValueError("soiling_station.hours_from_noon: needs site.latitude and site.longitude")
        if self.ac_loss_test and not (self.has_meter and "inverter_power" in self.channels):
            raise ValueError("ac_loss_test: needs a power or energy channel, and inverter_power")
        for name, test in self.capacity_tests.items():
            if problem := next((problem for applies, problem in needs_of(self, name, test) if applies), None):
                raise ValueError(f"capacity_tests.{name}.{problem}")
        return self
