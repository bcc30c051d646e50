"""Times `pvfleet run` against pandas, pvcaptest and RdTools on the same simulated files, each on every core."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import date
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import polars as pl
import psutil
from scenarios import varied, write_plant

from pvfleet.demo.simulator import simulate
from pvfleet.pipelines.home import usable_cores

_OTHER_CHANNELS = 8  # the meter, three pyranometers, GHI, air, module and wind


def write_files(number: int, options: argparse.Namespace) -> None:
    """Monthly files. The last one is kept aside too, with one more day."""
    base = varied("all of these", number, options.years)
    design = replace(base.design, inverters=options.channels - _OTHER_CHANNELS)
    days = options.days or base.days
    scenario = replace(base, design=design, step_minutes=options.minutes, first_day=date(2015, 1, 1), days=days - 1)
    data, name = simulate(scenario).scada, f"plant-{number}"
    write_plant(options.work / "plants" / f"{name}.yaml", scenario, f"{name}/*")
    (folder := options.work / "plants" / name).mkdir()

    def write(rows: pl.DataFrame, path: Path) -> None:
        if options.form == "csv":
            rows.write_csv(path, datetime_format="%Y-%m-%d %H:%M")
        else:
            rows.write_parquet(path)

    day = pl.col("Timestamp").dt.date()
    for rows in data.with_columns(month=day.dt.month_start()).partition_by("month", include_key=False):
        file = f"{rows['Timestamp'][0]:%Y-%m}.{options.form}"
        write(rows.filter(day < data["Timestamp"][-1].date()), folder / file)
    (options.work / "later" / name).mkdir(parents=True)
    write(rows, options.work / "later" / name / file)


def timed(commands: list[list[object]], **environment: str) -> tuple[float, float, list[str]]:
    """Seconds until all are done, the largest process in GB, and the lines that they printed."""
    started, peak = time.perf_counter(), 0
    running = [
        psutil.Popen(
            list(map(str, c)),
            stdout=subprocess.PIPE if c[1] != "-m" else subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | environment,
        )
        for c in commands
    ]
    while any(process.poll() is None for process in running):
        try:
            peak = max([peak, *(child.memory_info().rss for child in psutil.Process().children(recursive=True))])
        except psutil.Error:
            continue
        time.sleep(0.1)
    seconds = time.perf_counter() - started
    if any(process.returncode for process in running):
        sys.exit(f"{commands[0]} failed.")
    return seconds, peak / 1e9, [line for process in running for line in process.stdout or ()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a new folder for the files and the results")
    parser.add_argument("--peers", type=Path, help="the Python of an environment with captest and rdtools")
    parser.add_argument("--form", choices=["csv", "parquet"], default="csv")
    for name, default in {"plants": 8, "years": 5, "days": 0, "minutes": 1, "channels": 20}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options, cores = parser.parse_args(), usable_cores()
    plants = options.work / "plants"
    plants.mkdir(parents=True)
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        list(pool.map(partial(write_files, options=options), range(options.plants)))

    run = [[sys.executable, "-m", "pvfleet", "run", "--plants", plants, "--out", options.work / "out"]]
    whole, memory, _ = timed(run)
    print(f"from nothing: {whole:.1f} s; largest process {memory:.2f} GB", flush=True)
    print(f"nothing changed: {timed(run)[0] / whole:.3f} of that", flush=True)
    shutil.copytree(options.work / "later", plants, dirs_exist_ok=True)
    print(f"one new day: {timed(run)[0] / whole:.2f} of that", flush=True)
    if options.peers:
        folders, script = sorted(plants.glob("*/")), Path(__file__).with_name("peers.py")
        commands = [[options.peers, script, *folders[core::cores]] for core in range(cores)]
        seconds, memory, lines = timed(commands, OPENBLAS_NUM_THREADS="1")
        soiling = sum(json.loads(line)["soiling_seconds"] for line in lines) / cores
        print(f"peers: {seconds:.1f} s, of which soiling {soiling:.1f} s; largest process {memory:.2f} GB")
        print(
            f"pvfleet is {seconds / whole:.1f} times as fast, and {(seconds - soiling) / whole:.1f} without their "
            "soiling"
        )


if __name__ == "__main__":
    main()
