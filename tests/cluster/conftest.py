"""PostgreSQL, an S3 server and a Dask cluster, each a real process on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def service(command, port=None, **options):
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    try:
        deadline = time.monotonic() + 120
        while port:
            assert process.poll() is None and time.monotonic() < deadline, f"{command} did not start"
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.2)
        yield process
    finally:
        process.send_signal(2)
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


@pytest.fixture(scope="session")
def postgres():
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    assert initdb, "PostgreSQL is not installed."
    programs, port = Path(initdb).resolve().parent, free_port()
    with tempfile.TemporaryDirectory() as folder:
        # PostgreSQL refuses to run as root.
        owner = {"cwd": folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        if "user" in owner:
            shutil.chown(folder, "nobody")
        subprocess.run(
            [programs / "initdb", "-A", "trust", "-U", "dagster", "-E", "UTF8", "--locale=C", "data"],
            check=True,
            capture_output=True,
            **owner,
        )
        with service(
            [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "", "-F"], port, **owner
        ):
            ready = [programs / "pg_isready", "-h", "127.0.0.1", "-p", str(port), "-U", "dagster"]
            while subprocess.run(ready, capture_output=True).returncode == 1:
                time.sleep(0.2)
            yield f"postgresql+psycopg2://dagster@127.0.0.1:{port}/postgres"


@pytest.fixture(scope="session")
def s3_environment():
    port = free_port()
    with service([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port):
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }


@pytest.fixture
def dask(s3_environment, tmp_path):
    """The scheduler's address and its two workers."""
    port, command = free_port(), [sys.executable, "-m", "dask"]
    options, address = {"env": os.environ | s3_environment, "cwd": tmp_path}, f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(service([*command, "scheduler", "--port", port, *local], port, **options))
        worker = [*command, "worker", address, "--nthreads", 1, "--no-nanny", *local]
        yield address, [stack.enter_context(service(worker, **options)) for _ in range(2)]
