"""Opens the Dagster instance of an output folder."""

import shutil
from contextlib import suppress
from pathlib import Path

import dagster as dg

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.resources import PLANTS
from pvfleet.assets.fleet.housekeeping import Runs
from pvfleet.pipelines.home import dagster_home


def open_instance(home: Path) -> dg.DagsterInstance:
    """Dagster cannot finish tables that it began to create, so those are started again."""
    unfinished, folders = home / ".creating", [home / "history", home / "schedules"]
    for folder in folders if unfinished.exists() else ():
        shutil.rmtree(folder, ignore_errors=True)
    if not any(folder.exists() for folder in folders):
        unfinished.touch()
    instance = _quickest(home)
    instance.get_dynamic_partitions(str(PLANTS.name))
    instance.get_runs(limit=1)
    unfinished.unlink(missing_ok=True)
    return instance


def close_dead_runs(fleet: Fleet) -> None:
    """For the service as it starts: no run of its own can be on the way to a process yet."""
    with fleet.store.lock("instance"), open_instance(dagster_home(fleet.store)) as instance:
        runs = Runs(instance, set(map(dg.AssetKey, catalog_for(fleet.analyses).every_name)))
        runs.close_dead(fleet.store, runs.unfinished(), is_patient=False)


def _quickest(home: Path) -> dg.DagsterInstance:
    """The quick event log leans on private parts of Dagster. Where those have changed, the stock one takes over."""
    with suppress(ImportError, AttributeError, TypeError):
        from pvfleet.pipelines.run_log import quick_instance

        return quick_instance(home)
    return dg.DagsterInstance.from_config(str(home))
