"""Runs a plant's steps on a Dask cluster that is already up."""

from collections.abc import Mapping, Sequence
from functools import cache

import dagster as dg

from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.resources import PLANT_JOB
from pvfleet.errors import InputError
from pvfleet.pipelines.definitions import build_definitions
from pvfleet.pipelines.jobs import first_error


@cache
def cluster_job(plants: str, out: str, address: str, *analyses: str) -> dg.JobDefinition:
    """What each worker calls to get at the job."""
    return build_definitions(plants, out, dask_scheduler=address, analyses=analyses).resolve_job_def(PLANT_JOB)


def check_cluster(address: str) -> None:
    """Dask would wait for ever for a worker."""
    try:
        from distributed import Client

        with Client(address, timeout=20) as client:
            client.wait_for_workers(1, timeout=60)
    except ImportError:
        raise InputError('PVFLEET_DASK: a cluster needs an extra. Install "pvfleet[cluster]".') from None
    except (OSError, ValueError) as error:
        raise InputError(f"PVFLEET_DASK: no worker answers at {address} ({error}). Start the cluster.") from None


def execute_on_cluster(
    fleet: Fleet,
    address: str,
    instance: dg.DagsterInstance,
    assets: Sequence[str],
    tags: Mapping[str, str],
    run_config: Mapping[str, object],
) -> str | None:
    """The error, if it failed."""
    arguments = (str(fleet.plants.resolve()), str(fleet.out.resolve()), address, *fleet.analyses)
    job = dg.build_reconstructable_job(__name__, cluster_job.__name__, arguments)  # type: ignore[arg-type]
    selection = [dg.AssetKey(asset) for asset in assets]
    with dg.execute_job(job, instance, run_config=run_config, tags=tags, asset_selection=selection) as result:
        return None if result.success else f"its run on the cluster failed: {first_error(result)}"
