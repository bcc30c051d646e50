"""`pvfleet ui`."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.user_modules import module_names
from pvfleet.cli.console import say
from pvfleet.errors import InputError
from pvfleet.pipelines.home import dagster_home, quieten
from pvfleet.pipelines.instance import close_dead_runs, open_instance
from pvfleet.pipelines.run_lines import run_lines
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
    _check_port(port)
    fleet = Fleet(plants, out, module_names(analyses) if analyses else store.analyses)
    fleet.prepare()
    close_dead_runs(fleet)
    quieten(home := dagster_home(store))
    write_bytes(home / "workspace.yaml", _WORKSPACE)
    os.environ.update(DAGSTER_HOME=str(home), PVFLEET_OUT=str(out.resolve()), PVFLEET_PLANTS=str(plants.resolve()))
    os.environ["PVFLEET_ANALYSES"] = os.pathsep.join(fleet.analyses)
    os.environ.setdefault("DAGSTER_SCHEDULE_GRPC_TIMEOUT_SECONDS", "1800")  # the nightly tick looks at every plant
    os.chdir(home)
    threading.Thread(target=_tell_of_runs, args=(home, datetime.now(UTC)), daemon=True).start()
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
    return _guarded(command) if os.name == "posix" else subprocess.call(command)


def _tell_of_runs(home: Path, since: datetime) -> None:
    with open_instance(home) as instance:
        for line in run_lines(instance, since):
            say(line)


def _guarded(command: list[str]) -> int:
    """Dagster's children outlive a kill of their parent, hold the port and do no work.

    So a shell beside them waits for this process to close a pipe, however it ends, and then ends their whole group.
    """
    guard = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) & exec "$@" </dev/null 3<&-'
    # A script's background job ignores SIGINT, and Dagster would then ignore SIGTERM too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    server = subprocess.Popen(["/bin/sh", "-c", guard, "sh", *command], stdin=subprocess.PIPE, start_new_session=True)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: server.send_signal(received))
    return abs(server.wait())


def _check_port(port: int) -> None:
    with socket.socket() as probe:
        if os.name == "posix":
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            raise InputError(f"port {port} is in use. Choose another with --port.") from None
