"""The plant file's `inverter_tests` and `inverter_field` blocks."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pvfleet.schemas.base import Names, NotNegative, Positive, Settings
from pvfleet.schemas.sheets import Sheet, SheetColumn, needed

_TIME = needed("time", "timestamp elapsed time_utc seconds")
_CONDITION = SheetColumn("text", "test")
_AC, _DC = needed("power", "pac p_ac"), needed("power", "pdc p_dc")
_LEVEL = SheetColumn("share", "power_level")
_MEASURED_DC = {
    "dc_power": SheetColumn("power", "pdc"),
    "dc_voltage": SheetColumn("voltage", "vdc"),
    "dc_current": SheetColumn("current", "idc"),
}
_EXPECTED_DC = {
    "expected_power": SheetColumn("power", "mpp_power pmpp"),
    "poa": SheetColumn("irradiance", "irradiance"),
    "t_cell": SheetColumn("temperature"),
}
_BETA_BY_FILL_FACTOR = {0.55: -0.25, 0.68: -0.38, 0.8: -0.5}  # Sandia protocol, Table 5-6


class MpptRange(Sheet):
    """The log of the MPPT range (Sandia protocol 5.3)."""

    COLUMNS = {
        "v_upper": SheetColumn("voltage"),
        "v_lower": SheetColumn("voltage"),
        "i_upper": SheetColumn("current"),
        "i_lower": SheetColumn("current"),
        "dc_power": SheetColumn("power", "pdc"),
    }


class ContinuousPower(Sheet):
    """The log of the maximum continuous power (Sandia protocol 5.4)."""

    COLUMNS = {
        "time": _TIME,
        "condition": _CONDITION,
        "ac_power": _AC,
        "t_heatsink": needed("temperature", "heatsink"),
        "t_ambient": needed("temperature", "ambient"),
    }
    stable_within_c: Positive = 1.0
    """The heat sink is stable once three readings half an hour apart lie within this."""


class Efficiency(Sheet):
    """The log of the conversion efficiency (Sandia protocol 5.5)."""

    COLUMNS = {
        "condition": _CONDITION,
        "level": _LEVEL,
        "ac_power": _AC,
        **_MEASURED_DC,
        "efficiency": SheetColumn("share"),
        "auxiliary_power": SheetColumn("power"),
        "t_ambient": SheetColumn("temperature", "ambient temperature"),
        "foldback": SheetColumn("text"),
    }
    ALLOWS_GAPS = True


class MpptSteady(Sheet):
    """The log of the steady-state MPPT accuracy (Sandia protocol 5.6.1)."""

    COLUMNS = {
        "condition": _CONDITION,
        "level": needed("share", "power_level"),
        **_MEASURED_DC,
        **_EXPECTED_DC,
        "expected_voltage": SheetColumn("voltage"),
        "expected_current": SheetColumn("current"),
    }


class Ramp(Sheet):
    """The log of a slow or a triangle ramp (Sandia protocol 5.6.2)."""

    COLUMNS = {"time": _TIME, "condition": _CONDITION, **_MEASURED_DC, **_EXPECTED_DC}


class FastRamp(Ramp):
    """The log of the fast ramp (Sandia protocol 5.6.2)."""

    stable_within_pct: Positive = 1.0
    """MPP tracking is stable once power stays within this percentage of the level at which it ends."""


class Tare(Sheet):
    """The log of the tare losses (Sandia protocol 5.7)."""

    COLUMNS = {"phase": needed("text", "test"), "dc_power": _DC, "ac_power": _AC}


class TemperatureFoldback(Sheet):
    """The log of the foldback with temperature (Sandia protocol 5.8.1)."""

    COLUMNS = {"t_ambient": needed("temperature", "ambient temperature"), "ac_power": _AC}


class OverPower(Sheet):
    """The log of the foldback with input power (Sandia protocol 5.8.2)."""

    COLUMNS = {"time": _TIME, "level": needed("share", "power_level"), "ac_power": _AC}


class Yield(Sheet):
    """The log of the inverter yield (Sandia protocol 5.9)."""

    COLUMNS = {"time": _TIME, "day": SheetColumn("text"), "ac_power": _AC}


class StaticEnergy(Sheet):
    """The log of the static energy efficiency (IEC TS 63156, 6)."""

    COLUMNS = {
        "time": _TIME,
        "level": needed("share", "power_level"),
        **_MEASURED_DC,
        **_EXPECTED_DC,
        "ac_power": _AC,
    }


class DynamicEnergy(Sheet):
    """The log of the dynamic energy efficiency (IEC TS 63156, 7)."""

    COLUMNS = {"time": _TIME, "slope": needed("number"), **_MEASURED_DC, **_EXPECTED_DC, "ac_power": _AC}


class SiteIrradiance(Sheet):
    """A site's irradiance, which gives its weights (IEC TS 63156, Annex A)."""

    COLUMNS = {"time": _TIME, "poa": needed("irradiance", "irradiance ghi")}
    ALLOWS_GAPS = True
    dynamic_from: Positive = 2.0
    """The rate of change at which irradiance counts as dynamic, in W/m² per second."""
    night_below: NotNegative = 5.0
    """Irradiance below this, in W/m², counts as night."""


class SimulatedArray(Settings):
    """The array simulator's setting at 1000 W/m² and 50 °C."""

    power_kw: Positive
    voltage_v: Positive
    """At the maximum power point."""
    fill_factor: Annotated[float, Field(ge=0.5, le=0.85)] = 0.68
    beta_pct_per_c: Annotated[float, Field(ge=-1, le=0)] | None = None
    """The voltage temperature coefficient. By default it is the protocol's for a fill factor of 0.55, 0.68 or 0.8."""

    @property
    def beta(self) -> float:
        """The voltage temperature coefficient, as a fraction for each °C."""
        return (_BETA_BY_FILL_FACTOR[self.fill_factor] if self.beta_pct_per_c is None else self.beta_pct_per_c) / 100

    @model_validator(mode="after")
    def _has_a_coefficient(self) -> Self:
        if self.beta_pct_per_c is None and self.fill_factor not in _BETA_BY_FILL_FACTOR:
            raise ValueError("beta_pct_per_c: is needed unless fill_factor is 0.55, 0.68 or 0.8")
        return self


class InverterTest(Settings):
    """One inverter model's laboratory logs. Each is optional."""

    rated_ac_kw: Positive
    rated_dc_kw: Positive | None = None
    """With this key, power levels are shares of the DC input, as in the protocol. Otherwise, of the AC output."""
    max_ambient_c: float | None = None
    """The highest air temperature that it is rated for."""
    ac_voltage_v: Positive | None = None
    night_tare_w: NotNegative | None = None
    """The draw at night, for the Sandia model. By default it is the standby draw in the `tare` log."""
    array: SimulatedArray | None = None
    field_inverters: Names | None = None
    """The inverter_power columns of this model. If the plant tests just one model, all of them."""
    mppt_range: MpptRange | None = None
    continuous_power: ContinuousPower | None = None
    efficiency: Efficiency | None = None
    mppt_steady: MpptSteady | None = None
    slow_ramp: Ramp | None = None
    triangle_ramp: Ramp | None = None
    fast_ramp: FastRamp | None = None
    tare: Tare | None = None
    temperature_foldback: TemperatureFoldback | None = None
    over_power: OverPower | None = None
    inverter_yield: Yield | None = None
    static_energy: StaticEnergy | None = None
    dynamic_energy: DynamicEnergy | None = None
    site_irradiance: SiteIrradiance | None = None


class InverterField(Settings):
    """The checks of the inverters' efficiency in the field."""

    dc_columns: dict[str, Names] = Field(default_factory=dict)
    """Each inverter_power column's inverter_dc_power columns, where their names do not show it."""
    departure_points: Positive = 1.0
    """How many points of efficiency from its peers or its laboratory curve make a finding."""
    highest_pct: Annotated[float, Field(gt=90, le=100)] = 99.5
    """A day's efficiency above this is a fault of the meters."""
    lowest_pct: Annotated[float, Field(gt=0, le=90)] = 70.0
    """A day's efficiency below this is a fault of the meters."""
