"""The warnings on a guaranteed figure. Unlike a caveat, each is only a sentence, and does not bear on the verdict."""

from collections.abc import Iterator

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import listed
from pvfleet.methods.account.reviews import LOGGED_AS
from pvfleet.methods.events import on_days
from pvfleet.methods.guarantees.caveats import (
    AC_AMOUNTS,
    IS_OVERRULED,
    NEGLIGIBLE_SHARE,
    Period,
    overlapping,
    rests_on_irradiance,
)
from pvfleet.schemas.events import FORCED, MAINTENANCE
from pvfleet.schemas.guarantees import AMOUNTS
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.guarantees import KINDS_OF_FINDING

_MIN_OUTAGE_DAY_COVERAGE = 0.98
"""A guarantee warns of a logged outage if one of its days has valid data for less than this share of its daylight."""
_MAX_NAMES_IN_WARNING = 8


def review_warnings(
    period: Period, metric: str, allows_excuses: bool, episodes: pl.DataFrame, plant: Plant
) -> Iterator[str]:
    """Warnings that name what people decided about the period's events, if the figure rests on events."""
    if not (allows_excuses or metric.startswith("availability") or metric.endswith("in_service")):
        return
    is_excused = pl.col("excused") & pl.col("review").is_not_null() & allows_excuses
    # A category changes only whether an outage is excused.
    is_no_downtime = (pl.col("kind") != "outage") & pl.col("category").is_in([FORCED, MAINTENANCE])
    for what, applies in (
        ("rejected or given another kind", IS_OVERRULED),
        ("excused by a review", is_excused),
        ("given another category than the log's by a review", pl.col("note").str.contains(LOGGED_AS, literal=True)),
        ("not counted as downtime, since their kind is not outage", is_no_downtime & metric.startswith("availability")),
    ):
        if (events := overlapping(episodes.filter(applies), period)).height:
            yield f"These events were {what}: {listed(events['id'], _MAX_NAMES_IN_WARNING)}."
    if kinds := plant.tracking.infer.switched_off:
        yield f"tracking.infer switches off the inference of {listed(kinds)}."


def source_warnings(period: Period, metric: str) -> Iterator[str]:
    """Warnings for irradiance or energy that was not measured directly, and for interpolated time."""
    if period.irradiance_source in ("ghi", "satellite") and rests_on_irradiance(metric):
        source = "a satellite" if period.irradiance_source == "satellite" else "the horizontal sensor"
        yield f"In-plane irradiance comes from {source}."
    for energy, source in (
        (period.counter_energy_kwh, "the counter alone"),
        (period.partial_energy_kwh, "records in which some inverters are silent"),
    ):
        if metric in AC_AMOUNTS and (energy or 0) > NEGLIGIBLE_SHARE * (period.energy_kwh or 0):
            yield f"{in_digits(energy or 0, 6)} kWh come from {source}."
    if period.note and metric not in AMOUNTS:
        yield period.note
    if period.filled:
        yield f"{in_digits(100 * period.filled, 2)} % of the time is interpolated."


def kinds_of_finding(period: Period, findings: pl.DataFrame) -> Iterator[str]:
    """A sentence that lists the kinds of finding in the period, if there are any."""
    if (during := overlapping(findings, period)).height:
        yield f"{KINDS_OF_FINDING} {listed(during['kind'].unique().sort(), _MAX_NAMES_IN_WARNING)}."


def outage_gap_warnings(days: pl.DataFrame, plant: Plant) -> Iterator[str]:
    """A warning that names the logged outages whose days lack data.

    Time without data is in no sum, so without it the statement's events would seem to contradict the log.
    """
    gaps = days.filter(pl.col("daylight_coverage").fill_null(0) < _MIN_OUTAGE_DAY_COVERAGE)
    entries = [
        f"{event.equipment or 'the plant'} from {event.bounds[0]:%Y-%m-%d %H:%M} ({event.category or 'no category'})"
        for event in plant.declared("outage")
        if gaps.filter(on_days([event.days])).height
    ]
    if entries:
        yield f"These logged outages have days that lack data, and only their measured part counts: {listed(entries)}."
