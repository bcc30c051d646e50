"""`pvfleet ui`."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.user_modules import module_names
from pvfleet.cli.console import say
from pvfleet.errors import InputError
from pvfleet.pipelines.home import dagster_home
from pvfleet.pipelines.instance import close_dead_runs
from pvfleet.readers.plant_file import plant_ids
from pvfleet.storage.atomic import write_bytes
from pvfleet.storage.store import Store

LOOPBACK = "127.0.0.1"
_WORKSPACE = b"load_from:\n  - python_module: {module_name: pvfleet.pipelines.workspace, location_name: pvfleet}\n"


def serve(out: Path, plants: Path | None, port: int, analyses: Sequence[str]) -> int:
    store = Store(out)
    plants = plants or store.plants_folder
    if plants is None:
        raise InputError(
            f"{out}: nothing has been run here yet. Run pvfleet demo or pvfleet run first, or give --plants."
        )
    if plants.resolve() != store.plants_folder:  # after a reboot, the usual folder may be mounted later
        plant_ids(plants)
    _check_free(port)
    fleet = Fleet(plants, out, module_names(analyses) if analyses else store.analyses)
    fleet.prepare()
    close_dead_runs(fleet)
    home = dagster_home(store)
    write_bytes(home / "workspace.yaml", _WORKSPACE)
    os.environ.update(DAGSTER_HOME=str(home), PVFLEET_OUT=str(out.resolve()), PVFLEET_PLANTS=str(plants.resolve()))
    os.environ["PVFLEET_ANALYSES"] = os.pathsep.join(fleet.analyses)
    os.chdir(home)
    say(f"The Dagster UI is starting at http://{LOOPBACK}:{port}. Stop it with Ctrl+C.")
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-m",
        "dagster",
        "dev",
        "-w",
        "workspace.yaml",
        "--host",
        LOOPBACK,
        "--port",
        str(port),
    ]
    command += ["--log-level", "warning", "--code-server-log-level", "warning"]
    if os.name == "posix":
        os.execv(sys.executable, command)  # so that signals reach Dagster itself
    return subprocess.call(command)


def _check_free(port: int) -> None:
    with socket.socket() as probe:
        if os.name == "posix":
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            raise InputError(f"port {port} is in use. Choose another with --port.") from None
