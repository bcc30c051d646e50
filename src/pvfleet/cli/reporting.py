"""`pvfleet report`."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from pvfleet.assets.fleet.monthly import latest_month, write_fleet_month, write_plant_months
from pvfleet.cli.console import say
from pvfleet.errors import InputError, listed, suggestion
from pvfleet.storage.query import query
from pvfleet.storage.store import Store


def write_reports(out: Path, month: date | None, only: Sequence[str]) -> None:
    store = Store(out)
    if ("budget",) not in query(store, "SHOW TABLES")[1]:
        raise InputError(f"{out}: its results are from an earlier release. Run pvfleet run first.")
    known = [plant for (plant,) in query(store, "SELECT plant FROM plants")[1]]
    for plant_id in set(only) - set(known):
        raise InputError(f'{out}: there is no plant "{plant_id}". {suggestion(plant_id, known)}')
    if (month := month or latest_month(store)) is None:
        raise InputError(f"{out}: no month is closed yet. Name one with --month.")
    with store.lock("warehouse"):
        if not (pages := write_plant_months(store, month, list(only) or known)):
            raise InputError(f"{out}: {listed(only) or 'the fleet'} has no data for {month:%Y-%m}.")
        for page in [*pages, *([] if only else [write_fleet_month(store, month)])]:
            say(f"{page}, and {page.with_suffix('.pdf').name}")
