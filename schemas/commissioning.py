"""The plant file's `commissioning` block. The defaults are the Bahrain guidelines', unless marked as pvfleet's."""

import datetime
import re
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pvfleet.schemas.base import NotNegative, Period, Positive, Settings
from pvfleet.schemas.harmonic_names import harmonic_named
from pvfleet.schemas.monitoring import MonitoringClass
from pvfleet.schemas.sheets import Sheet, SheetColumn, label, needed

Test = Literal[
    "safety_form", "documentation", "mechanical", "electrical", "functional", "interface_protection",
    "continuity", "polarity", "combiner", "voc", "isc", "insulation", "wet_insulation", "blocking_diode",
    "ac_circuits", "voltage_to_ground", "iv_power", "infrared", "shade", "monitoring_class", "pr_test",
    "voltage_harmonics", "background_harmonics", "current_harmonics",
]  # fmt: skip
Parameter = Literal[
    "poa", "ghi", "t_module", "t_ambient", "wind", "wind_direction", "soiling_ratio",
    "dc_voltage", "dc_current", "power_dc", "ac_voltage", "ac_current", "power", "power_factor",
]  # fmt: skip
Count = Annotated[int, Field(gt=0, le=1_000_000)]
Percent = Annotated[float, Field(gt=0, le=100)]

# EN 50160, in percent of the fundamental.
HARMONIC_LIMITS = {
    "thd": 8.0, "h2": 2.0, "h3": 5.0, "h4": 1.0, "h5": 6.0, "h7": 5.0, "h9": 1.5, "h11": 3.5, "h13": 3.0, "h15": 0.5,
    "h17": 2.0, "h19": 1.5, "h21": 0.5, "h23": 1.5, "h25": 1.5, **{f"h{order}": 0.5 for order in range(6, 25, 2)},
}  # fmt: skip
HarmonicName = Annotated[str, Field(pattern=r"^(thd|h[1-9]\d?)$")]
_CONDITIONS = {
    "modules": SheetColumn("number", "module_count n_modules"),
    "parallel": SheetColumn("number", "parallel_strings"),
    "poa": SheetColumn("irradiance", "irradiance"),
    "t_module": SheetColumn("temperature", "module_temperature module_temp temperature"),
}
_DATE = {"date": label("test_date tested_on date_tested", r"^((measurement|test|survey) )?date\b|^tested on")}
_GROUP = {"group": label("orientation roof sub_array azimuth")}
_IRRADIANCE_ABOVE = r"^((poa|measured|plane of array) )?irradiance\b|^poa\b"
_TIME = needed("time", "timestamp")


class Module(Settings):
    """The module's datasheet values, at STC."""

    voc_v: Positive | None = None
    isc_a: Positive | None = None
    imp_a: Positive | None = None
    pmax_w: Positive | None = None
    beta_voc_pct_per_c: Annotated[float, Field(ge=-1, le=-0.05)] | None = None
    alpha_isc_pct_per_c: Annotated[float, Field(ge=-0.1, le=0.3)] = 0.05
    gamma_pct_per_c: Annotated[float, Field(ge=-1.5, le=-0.05)] | None = None
    """The power temperature coefficient. By default it is `system.gamma_pct_per_c`."""
    voc_per_log_irradiance: Annotated[float, Field(ge=0, le=0.15)] = 0.04
    """Voc changes by this times ln(irradiance / 1000)."""
    tolerance_pct: NotNegative = 3.0
    bypass_diodes: Count = 3


class FieldSheet(Sheet):
    date: datetime.date | None = None
    """When the tests were made, if the sheet does not say."""


class StringSheet(FieldSheet):
    """The string tests, with one row for each string."""

    COLUMNS = {
        "string": needed("text", "string_id string_no string_name"),
        "box": SheetColumn("text", "combiner_box inverter"),
        **_GROUP,
        **_DATE,
        **_CONDITIONS,
        "voc_v": SheetColumn("voltage", "voc open_circuit_voltage"),
        "isc_a": SheetColumn("current", "isc short_circuit_current"),
        "imp_a": SheetColumn("current", "imp operating_current"),
        "polarity": SheetColumn("text"),
        "result": label("verdict pass_fail"),
        "remark": label("remarks comment comments"),
        "continuity_ohm": SheetColumn("ohm", "continuity"),
        "combiner_v": SheetColumn("voltage", "combiner"),
        "insulation_mohm": SheetColumn("megohm", "insulation riso insulation_resistance"),
        "insulation_pos_mohm": SheetColumn("megohm", "insulation_pos insulation_positive riso_pos"),
        "insulation_neg_mohm": SheetColumn("megohm", "insulation_neg insulation_negative riso_neg"),
        "wet_insulation_mohm": SheetColumn("megohm", "wet_insulation"),
        "test_voltage_v": SheetColumn("voltage", "test_voltage"),
        "diode_v": SheetColumn("voltage", "diode"),
    }
    ALLOWS_GAPS = ROWS_STAND_ALONE = True
    test_voltage_v: Positive | None = None
    """The insulation tester's voltage, for rows that state none."""


class ContinuitySheet(FieldSheet):
    """The continuity tests, with one row for each conductor."""

    COLUMNS = {"conductor": needed("text"), "continuity_ohm": needed("ohm", "continuity resistance"), **_DATE}
    ALLOWS_GAPS = True


class CurveSheet(FieldSheet):
    """I-V curves, with one row for each point of a curve."""

    COLUMNS = {
        "string": SheetColumn("text", "curve string_id"),
        "box": label("combiner_box"),
        **_GROUP,
        **_DATE,
        "modules": replace(
            _CONDITIONS["modules"], above=r"^((number|no\.?|#) of )?modules( (in|per) (string|series))?$"
        ),
        "parallel": replace(
            _CONDITIONS["parallel"], above=r"^((number|no\.?|#) of )?(strings in parallel|parallel strings)$"
        ),
        "poa": replace(_CONDITIONS["poa"], above=_IRRADIANCE_ABOVE),
        "t_module": replace(
            _CONDITIONS["t_module"], above=r"^(module|cell) temp(?!.*coef)|^temperature( thermocouple|$)|^t_?module"
        ),
        "voltage": needed("voltage", "v u volts"),
        "current": needed("current", "i amps"),
    }


class RecordSheet(FieldSheet):
    """A survey, with one row for each thing that was seen."""

    COLUMNS = {
        "item": needed("text", "location module"),
        "finding": SheetColumn("text", "description remark"),
        "value": SheetColumn("number", "delta_t shade"),
        "result": SheetColumn("text", "verdict"),
        **_DATE,
    }


class InfraredSheet(RecordSheet):
    """The infrared survey, with one row for each thing that was seen."""

    COLUMNS = RecordSheet.COLUMNS | {
        "poa": SheetColumn("irradiance", "irradiance", is_label=True, above=_IRRADIANCE_ABOVE)
    }
    ROWS_STAND_ALONE = True
    poa: Positive | None = None
    """The lowest irradiance during the survey in W/m², for rows that state none."""


class GroundSheet(FieldSheet):
    """The voltages to ground, with one row for each place."""

    COLUMNS = {
        "item": needed("text", "location array string"),
        "value": SheetColumn("voltage", "voltage voltage_to_ground"),
        "result": SheetColumn("text", "verdict"),
        **_DATE,
    }
    ROWS_STAND_ALONE = True
    between_v: tuple[float, float] | None = None
    """The range that the module's maker allows."""


class ChecklistSheet(FieldSheet):
    """The inspections, with one row for each question."""

    COLUMNS = {
        "test": needed("text"),
        "item": needed("text"),
        "question": SheetColumn("text"),
        "result": needed("text"),
        "remark": SheetColumn("text"),
        **_DATE,
    }
    ALLOWS_GAPS = True


class _HarmonicSheet(FieldSheet):
    ALLOWS_GAPS = True
    phases: Literal[1, 2, 3] = 3
    """How many phases a log must have, if it labels its phases."""

    def further_column(self, header: str) -> str | None:
        return harmonic_named(header, "voltage")

    def described(self, name: str) -> SheetColumn | None:
        if re.fullmatch(r"voltage_l[123]", name):
            return SheetColumn("voltage")
        if re.fullmatch(r"h1(_l[123])?", name):
            return SheetColumn("percent_or_volts", is_label=True)
        return self.COLUMNS.get(name) or (
            self._harmonic() if re.fullmatch(r"(thd|h[1-9]\d?)(_l[123])?", name) else None
        )

    def _harmonic(self) -> SheetColumn:
        return SheetColumn("percent_or_volts")


class VoltageLog(_HarmonicSheet):
    """A power analyser's log of voltage harmonics."""

    COLUMNS = {"time": _TIME, "phase": label(), "voltage": SheetColumn("voltage")}
    orders_in: Literal["percent", "volts"] = "percent"
    """The unit of a harmonic order whose column header states none."""


class VoltageHarmonics(VoltageLog):
    """A power analyser's log of voltage harmonics, and the limits that it is judged by."""

    nominal_v: Positive
    """As the log measures it: to neutral, or between phases."""
    normal_within_pct: Percent = 10.0
    """An interval counts only if every phase is within this percentage of `nominal_v`."""
    limits_pct: dict[HarmonicName, Positive] = Field(default_factory=dict)
    """Replaces single limits of EN 50160, like {h5: 5, thd: 6.5}."""
    most_over_pct: Percent = 5.0
    """A limit may be exceeded in at most this percentage of the intervals."""
    days: Count = 7
    """The log must span at least this many days."""
    least_recorded_pct: Percent = 95.0
    """At least this percentage of those days must be in the log. The default is pvfleet's."""


class CurrentHarmonics(_HarmonicSheet):
    """A power analyser's log of current harmonics."""

    COLUMNS = {
        "time": _TIME,
        "power": needed("power", "ac_power active_power active_power_total_avg"),
        "phase": label(),
    }
    rated_current_a: Positive | None = None
    """With this key the log is in amperes. Without it, the log is in percent of the rated current."""
    limits_pct: dict[HarmonicName, Positive] = Field(default_factory=dict)
    """A limit for each order, like {h5: 4}. The guidelines set none."""

    def further_column(self, header: str) -> str | None:
        # With a rated current, a final A is amperes, unless the header says phase.
        header = re.sub(r"(?i)(?<!phase)[ _]a$", "", header) if self.rated_current_a else header
        return harmonic_named(header, "current")

    def _harmonic(self) -> SheetColumn:
        return SheetColumn("amperes" if self.rated_current_a else "percent")


class InsulationRule(Settings):
    """The test voltage and the least insulation resistance, for strings up to a system voltage."""

    up_to_v: Positive | None = None
    """The highest system voltage that the rule covers, taken as Voc at STC × 1.25. The last rule has none."""
    test_v: Positive
    least_mohm: Positive


class Limits(Settings):
    """The limits of the commissioning checks."""

    voc_pct: Percent = 5.0
    current_pct: Percent = 5.0
    """How far a string's current may be from that of its peer strings, in percent."""
    current_datasheet_pct: Percent = 10.0
    """How far it may be from the datasheet's. The default is pvfleet's, and allows for a hand-held irradiance meter."""
    combiner_v: Positive = 15.0
    continuity_ohm: Positive = 1.0
    """The highest resistance of a conductor that passes. The default is pvfleet's."""
    diode_v: tuple[NotNegative, Positive] = (0.5, 1.65)
    insulation: Annotated[list[InsulationRule], Field(min_length=1)] = [
        InsulationRule(up_to_v=119.999, test_v=250, least_mohm=0.5),
        InsulationRule(up_to_v=500, test_v=500, least_mohm=1),
        InsulationRule(test_v=1000, least_mohm=1),
    ]
    infrared_least_poa: Positive = 400.0
    iv_least_poa: Positive = 400.0
    iv_shape_least_poa: Positive = 100.0
    iv_tracer_pct: NotNegative = 5.0
    """The curve tracer's accuracy, which is added to the module's tolerance. The default is pvfleet's."""
    iv_sisters_pct: Percent = 5.0
    """How far a string's I-V power may be from that of its peer strings, in percent."""
    iv_step_pct: Percent = 3.0
    """The limit on the depth of a notch in an I-V curve, in percent of Isc. The default is pvfleet's."""
    iv_series_pct: Percent = 25.0
    """The limit on the resistance at Voc, in percent of Voc / Isc. The default is pvfleet's."""
    iv_shunt_ratio: Positive = 10.0
    """The least resistance at Isc, in multiples of Voc / Isc. The default is pvfleet's."""
    small_kw: Positive = 11.0
    """A plant is small up to this rating."""
    large_kw: Positive = 100.0
    """A plant is large above this rating."""
    pr_days: tuple[Count, Count] = (1, 10)
    """How many days the PR test needs, for a medium and for a large plant."""
    pr_valid_pct: tuple[Percent, Percent] = (99.0, 95.0)
    """How much of the daylight of those days must be valid, for a medium and for a large plant."""

    @model_validator(mode="after")
    def _rules_cover_every_voltage(self) -> Self:
        *edges, last = [rule.up_to_v for rule in self.insulation]
        if last is not None or None in edges or edges != sorted(filter(None, edges)):
            raise ValueError("insulation: list the rules by rising up_to_v, and leave it out of the last")
        return self


class Commissioning(Settings):
    """The field sheets of a plant's commissioning, and what they are judged by."""

    engineer: str | None = None
    parasitic_loads: str | None = None
    deviations: list[str] = Field(default_factory=list)
    module: Module = Module()
    modules_per_string: Count | None = None
    """The number of modules in a string, for rows that state none."""
    string_count: Count | None = None
    """The plant's number of strings. Strings that are not on the sheet then count as missing."""
    electronics: Literal["none", "ac_modules", "micro_inverters", "micro_inverters_site_wired", "optimizers"] = "none"
    combiner_boxes: bool = True
    blocking_diodes: bool = False
    also_required: list[Test] = Field(default_factory=list)
    waived: dict[Test, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)
    """Tests that the parties have agreed to leave out, each with the reason."""
    limits: Limits = Limits()
    strings: StringSheet | None = None
    continuity: ContinuitySheet | None = None
    iv_curves: CurveSheet | None = None
    infrared: InfraredSheet | None = None
    voltage_to_ground: GroundSheet | None = None
    shade: RecordSheet | None = None
    checklists: ChecklistSheet | None = None
    harmonics: VoltageHarmonics | None = None
    background_harmonics: VoltageLog | None = None
    current_harmonics: CurrentHarmonics | None = None
    pr_test: Period | None = None
    required_class: MonitoringClass | None = None
    """The lowest monitoring class that is accepted. By default by the plant's size."""
    also_logged: list[Parameter] = Field(default_factory=list)
    """What the monitoring system measures beyond the channels that pvfleet reads."""
    estimated: list[Parameter] = Field(default_factory=list)
    """What the monitoring system takes from satellites or a weather service."""
    soiling_loss_pct: NotNegative = 0.0
    """The expected soiling loss. Above 2 %, a monitoring system of class A must measure it."""

    @model_validator(mode="after")
    def _background_has_its_limits(self) -> Self:
        if self.background_harmonics and not self.harmonics:
            raise ValueError("background_harmonics: needs the harmonics block, for nominal_v")
        return self
