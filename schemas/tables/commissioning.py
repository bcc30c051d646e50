"""Tables of commissioning."""

from pvfleet.schemas.tables.base import count, number, table, text

CHECKS = table(
    "commissioning_checks",
    "Every commissioning check, and every required one that has no data.",
    {
        "test": text("Such as voc, insulation or voltage_harmonics"),
        "item": text("The string, question or harmonic; all for a test as a whole"),
        "value": number("What was measured, in unit"),
        "unit": text("Of the value", required=False),
        "limit_text": text("What it is held against", required=False),
        "verdict": text(
            "pass or fail; missing: no data; invalid: data that cannot decide; warn: worth a look; info: a record",
            *("pass", "fail", "missing", "invalid", "warn", "info"),
        ),
        "note": text("The likely cause, or what is lacking", required=False),
        "tested": text("The date or dates of the test, as its sheet gives them", required=False),
    },
    key=["test", "item"],
)

IV_CURVES = table(
    "iv_curves",
    "Each I-V curve's main points, as measured and at STC.",
    {
        "string": text("The curve's name"),
        "poa": number("Irradiance, W/m²"),
        "t_module": number("Module temperature, °C"),
        "isc_a": number("Short-circuit current", 0),
        "voc_v": number("Open-circuit voltage", 0),
        "imp_a": number("Current at maximum power", 0),
        "vmp_v": number("Voltage at maximum power", 0),
        "pmax_w": number("Maximum power", 0),
        "fill_factor": number("Pmax / (Isc × Voc)", 0),
        "isc_stc_a": number("Isc at STC"),
        "voc_stc_v": number("Voc at STC"),
        "pmax_stc_w": number("Pmax at STC"),
        "series_ohm": number("Resistance at Voc: the series resistance and the cells' own"),
        "shunt_ohm": number("Resistance at Isc; empty where the curve is flat"),
        "step_pct": number("The deepest notch, in percent of Isc", 0),
    },
    key=["string"],
)

IV_POINTS = table(
    "iv_points",
    "The curves, thinned out for the chart.",
    {"string": text("The curve's name"), "voltage_v": number("Voltage"), "current_a": number("Current")},
)

HARMONICS = table(
    "harmonics",
    "The counts behind each verdict on voltage harmonics.",
    {
        "test": text("voltage_harmonics or background_harmonics"),
        "item": text("The order or thd, with its phase"),
        "limit_pct": number("Of the fundamental", 0),
        "intervals": count("N: ten-minute intervals at normal voltage"),
        "intervals_over": count("N1, or for THD N2", required=False),
        "p95_pct": number("The 95th percentile at normal voltage"),
        "max_pct": number("The highest at normal voltage"),
    },
    key=["test", "item"],
)
