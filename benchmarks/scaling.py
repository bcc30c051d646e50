"""Times `pvfleet run` on ten times the years, the channels and the plants."""

import argparse
from dataclasses import replace
from pathlib import Path

from speed import Work, run, run_with_a_new_day, write_fleet

SMALL = {
    "years": {"years": 1},
    "channels": {"years": 1, "channels": 20},
    "plants": {"plants": 100, "years": 1, "days": 60, "minutes": 15, "channels": 10},
}


def measure(work: Work, with_a_new_day: bool) -> dict[str, float]:
    write_fleet(work)
    first = run(work)
    figures = {
        "from nothing, s": first.seconds,
        "largest process, GB": first.largest_gb,
        "nothing changed, s": run(work).seconds,
    }
    return figures | ({"one new day, s": run_with_a_new_day(work).seconds} if with_a_new_day else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the files and the results, about 20 GB")
    parser.add_argument("--only", choices=SMALL, action="append")
    options = parser.parse_args()
    for name in options.only or SMALL:
        small, size = Work(options.folder / f"{name}-small", **SMALL[name]), SMALL[name][name]
        large = replace(small, folder=options.folder / f"{name}-large", **{name: 10 * size})
        before, after = (measure(work, with_a_new_day=name == "years") for work in (small, large))
        print(f"{name}: {size} to {10 * size}")
        for figure, value in before.items():
            print(f"  {figure}: {value:.2f} to {after[figure]:.2f}, {after[figure] / value:.1f} times", flush=True)


if __name__ == "__main__":
    main()
