"""Filters on time."""

import polars as pl

from pvfleet.methods.capacity.filters.base import Drop, Outcome, Scope
from pvfleet.methods.timeline import END, utc_of
from pvfleet.schemas.filters import Exclude, TimeOfDay
from pvfleet.schemas.zones import local


def exclude(settings: Exclude, scope: Scope) -> Outcome:
    """Drops every record whose interval touches the period."""
    start, end = (utc_of(bound, scope.plant.site.zone) for bound in settings.bounds)
    return Drop((start < END) & (pl.col("time") <= end), f"{settings.start} to {settings.end}: {settings.reason}")


def time_of_day(settings: TimeOfDay, scope: Scope) -> Outcome:
    """Keeps the records that start between two site times, or with `drop` drops them.

    Both times are included, and the span may run across midnight.
    """
    clock = local(scope.plant.site.zone).dt.time()
    after, before = clock >= settings.start, clock <= settings.end
    within = after & before if settings.start <= settings.end else after | before
    detail = f"{'drops' if settings.drop else 'keeps'} {settings.start:%H:%M} to {settings.end:%H:%M}"
    return Drop(within if settings.drop else ~within, detail)
