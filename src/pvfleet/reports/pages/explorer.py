"""The data behind a plant's chart of power, which zooms from years down to one day."""

from datetime import datetime

import polars as pl

from pvfleet.reports.layout.document import Interactive, Tables
from pvfleet.reports.pages.events import device_names
from pvfleet.schemas.zones import local, rules, zone_name

_MIN_MARKED_IRRADIANCE_W_M2 = 200  # dimmer records stay out of trends anyway
_POWER_LEVELS = 2000  # up to the highest power; whole numbers keep ten years small
_TICK_S = 30  # the unit of the time between records, which interactive.js shares


def power_explorer(intervals: pl.LazyFrame, tables: Tables, zone: str) -> Interactive | None:
    """The data of the chart of power: each day's and each quarter hour's measured and expected output, and the events.

    Each month's records are a separate JSON text, which the browser parses only when it shows them. Times are in
    site time. None if there is no power to show.
    """
    with_expected = (
        tables["loss_records"]
        .lazy()
        .select(
            "time",
            "possible_kw",
            realigned="power",
            left_out=~pl.col("usable") & (pl.col("poa") >= _MIN_MARKED_IRRADIANCE_W_M2),
        )
    )
    rows = (
        intervals.select("time", "seconds", "day", "power")
        .join(with_expected, on="time", how="left", maintain_order="left")
        .with_columns(power=pl.coalesce("realigned", "power"))
        .filter((pl.col("power") > 0) | pl.col("possible_kw").is_not_null())
        .collect()
    )
    if rows.is_empty():
        return None
    kw_each = (rows.select(pl.max_horizontal(pl.max("power"), pl.max("possible_kw"))).item() or 1) / _POWER_LEVELS
    midpoint_s = local(zone, pl.col("time") + pl.duration(seconds=pl.col("seconds") // 2)).dt.epoch("s")
    months = rows.group_by(month=pl.col("day").dt.strftime("%Y-%m"), maintain_order=True).agg(
        first=midpoint_s.first(),
        seconds=pl.max("seconds"),
        steps=(midpoint_s.diff().fill_null(0) // _TICK_S),
        power=(pl.col("power") / kw_each).round().cast(pl.Int32),
        expected=(pl.col("possible_kw") / kw_each).round().cast(pl.Int32),
        left_out=pl.col("left_out").fill_null(False).arg_true(),
    )
    expected = tables["loss_records"].group_by(period_start="day").agg(pl.sum("possible_kwh"))
    days = (
        tables["performance"].filter(period="day").join(expected, on="period_start", how="left", maintain_order="left")
    )

    def wall_text(instant: datetime | None) -> str | None:
        return f"{instant.astimezone(rules(zone)):%Y-%m-%d %H:%M}" if instant else None

    names = device_names(tables)
    data = {
        "kwEach": kw_each,
        "zone": zone_name(zone),
        "days": days["period_start"].cast(pl.String).to_list(),
        "measured": days["energy_kwh"].round_sig_figs(5).to_list(),
        "expected": days["possible_kwh"].round_sig_figs(5).to_list(),
        "months": dict(months.select("month", pl.struct(pl.exclude("month")).struct.json_encode()).rows()),
        "events": [
            [
                row["kind"],
                names.get(row["equipment"], row["equipment"]),
                wall_text(row["started"]),
                wall_text(row["ended"]),
            ]
            for row in tables["events"].filter(pl.col("status") != "rejected").iter_rows(named=True)
        ],
    }
    caption = (
        "Use the buttons, drag with a mouse, or click a day. Up to two weeks show power. Expected is what the plant, "
        "as aged and soiled as it then was, makes without outage or curtailment. A strip at the top is an event of a "
        "device. Grey marks are records in good irradiance that stay out of trends."
    )
    return Interactive("power", data, caption)
