"""Each channel as it was read, beside the sun's day, so that a mistaken column, unit or clock shows at a glance."""

from datetime import date
from itertools import cycle

import polars as pl

from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import Chart, figures
from pvfleet.reports.layout.document import Document, Text
from pvfleet.schemas.channels import CHANNELS, name_of, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.zones import zone_name

_MOST_POINTS, _MOST_LINES = 900, 12
_COLOURS = (charts.BLUE, charts.ORANGE, charts.GREEN, charts.RED, charts.INK)
_SUN = "#e9c84a"


def preview_page(title: str, plant: Plant, sources: list[pl.DataFrame]) -> Document:
    """A chart of each channel of each source.

    Each frame has the source's sensors, `wall` (site time) and `sun` (the sun's course, from 0 to 1).
    """
    page = Document(f"Preview: {title}", "The readings after units and clocks, and before any check")
    sun = "a clear sky at the site" if plant.site.position else "a day from 06:00 to 18:00, for want of coordinates"
    page.add(
        Text(
            f"Power and irradiance should rise and fall with the dashed line, which is {sun}. Times are in "
            f"{zone_name(plant.site.zone)}."
        )
    )
    for index, rows in enumerate(sources):
        source = plant.scada[index]
        days = pl.col("wall").dt.epoch("s") / 86400 + date(1970, 1, 1).toordinal()
        rows = rows.with_columns(x=days)
        drawn = [figures(_chart(rows, channel, plant)) for channel in CHANNELS if sensors_in(rows.columns, channel)]
        page.section(f"scada[{index}]: {', '.join([*source.local_files, *source.landed_files][:3])}", *drawn)
    return page


def _chart(rows: pl.DataFrame, channel: str, plant: Plant) -> Chart:
    kind, sensors = CHANNELS[channel], sensors_in(rows.columns, channel)
    rows = rows.filter(pl.any_horizontal(pl.col(sensors).is_not_null()))
    rows = rows.gather_every(rows.height // _MOST_POINTS + 1)
    more = f" (the first {_MOST_LINES} of {len(sensors)})" if len(sensors) > _MOST_LINES else ""
    unit = "fraction" if kind.quantity == "ratio" else kind.unit
    chart = Chart(f"{channel}: {kind.description}, {unit}{more}", height=220, is_dated=True)
    if rows.is_empty():
        return chart
    low, high = rows.select(low=pl.min_horizontal(sensors).min(), high=pl.max_horizontal(sensors).max()).row(0)
    # Irradiance has a known size, so its sun shows a mistaken unit too.
    low, high = (0, max(high, 1000)) if channel in ("poa", "ghi") else (low, high)
    chart.line(rows["x"], low + (high - low) * rows["sun"], "The sun", _SUN, dashed=True)
    for sensor, colour in zip(sensors[:_MOST_LINES], cycle(_COLOURS)):
        chart.line(rows["x"], rows[sensor], name_of(sensor), colour)
    if channel == "power" and plant.system.dc_kw:
        chart.level(plant.system.dc_kw, "Nameplate", charts.GREY)
    return chart
