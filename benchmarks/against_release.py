"""Times whole runs of the working tree against those of a commit, turn by turn, since a machine's speed drifts."""

import argparse
import compileall
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

from releases import run_unpacked, unpack
from speed import Work, write_fleet


def seconds_of_a_run(code: Path, plants: Path, out: Path) -> float:
    started = time.perf_counter()
    if (result := run_unpacked(code, "run", "--plants", plants, "--out", out)).returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - started


def one_turn(code: Path, large: Path, small: Path, scratch: Path) -> dict[str, float]:
    """Seconds for each case. The plants' files are copied, since the new day changes them."""
    plants, out = shutil.copytree(large / "plants", scratch / "plants"), scratch / "out"
    seconds = {"from nothing": seconds_of_a_run(code, plants, out)}
    shutil.copytree(large / "later", plants, dirs_exist_ok=True)
    seconds["one new day"] = seconds_of_a_run(code, plants, out)
    seconds["one small plant"] = seconds_of_a_run(code, small / "plants", scratch / "small")
    shutil.rmtree(scratch)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the files and the results")
    parser.add_argument("commit")
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    folder = options.folder.resolve()
    write_fleet(large := Work(folder / "large", plants=2))
    write_fleet(small := replace(large, folder=folder / "small", plants=1, days=60, minutes=15, channels=10))
    codes = unpack(options.commit, folder / "release"), unpack(None, folder / "now")
    for code in codes:
        compileall.compile_dir(code, quiet=1)
    pairs = [
        [one_turn(code, large.folder, small.folder, folder / "turn") for code in codes] for _ in range(options.pairs)
    ]
    for case in pairs[0][0]:
        then, now = (median(pair[side][case] for pair in pairs) for side in (0, 1))
        ratios = ", ".join(f"{new[case] / old[case]:.2f}" for old, new in pairs)
        print(f"{case}: {then:.1f} s then, {now:.1f} s now; now over then in each pair: {ratios}")


if __name__ == "__main__":
    main()
