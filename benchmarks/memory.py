"""The largest process of `pvfleet run`, for the three kinds of plant that strain memory most."""

import argparse
from pathlib import Path

from speed import Work, run, write_fleet

# Two plants each, so that a worker of a two-core machine has what it would have in a fleet.
CASES = {
    "inverters": ("Inverter efficiency, 10 years of 42 inverters", {"years": 10, "minutes": 5, "channels": 50}),
    "channels": ("500 channels of 1-minute data", {"days": 150, "channels": 500}),
    "one-file": ("5 years of 1-minute data in one CSV file", {"one_file": True}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the files and the results")
    parser.add_argument("--only", choices=CASES, action="append")
    options = parser.parse_args()
    for name in options.only or CASES:
        title, size = CASES[name]
        write_fleet(work := Work(options.folder / name, plants=2, with_dc=name == "inverters", **size))
        print(f"{title}: {run(work).largest_gb:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
