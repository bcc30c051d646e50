"""Stores every published table of the demo and the reference fleets, and shows what differs between two such sets."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb
import polars as pl
from releases import CHECKOUT, run_unpacked, unpack

REFERENCE = CHECKOUT.parent / "shared/reference"
_DEMO = "demo"
_VIEWS_OF_THE_LAKE = ("records", "intervals")
_DIFFERS_IN_EVERY_RUN = ("recorded_at", "replaced_at", "software")
_PLANTS_SHOWN = 4


def reference_fleets() -> list[Path]:
    """Those with `prepare` lack their data until that has been run, and are then given with --fleet."""
    return [path.parent for path in sorted(REFERENCE.glob("*/expected.json")) if not path.with_name("prepare").exists()]


def store(folder: Path, commit: str | None, fleets: list[Path], only: list[str]) -> None:
    by_name: dict[str, Path | None] = {_DEMO: None} | {fleet.name: fleet for fleet in (*reference_fleets(), *fleets)}
    with tempfile.TemporaryDirectory() as scratch:
        code, out = unpack(commit, Path(scratch, "code")), Path(scratch, "out")
        for name in only or by_name:
            plants = by_name[name]
            result = run_unpacked(code, *(["run", "--plants", plants.resolve()] if plants else [_DEMO]), "--out", out)
            if not (out / "fleet.duckdb").exists():
                sys.exit(f"{name} gave no results:\n{result.stderr}")
            print(f"{name}: {_export(out / 'fleet.duckdb', folder / name)} tables", flush=True)
            shutil.rmtree(out)


def _export(database: Path, folder: Path) -> int:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with duckdb.connect(database, read_only=True) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        tables = connection.sql("SELECT table_name FROM duckdb_tables() WHERE table_name <> 'about'").fetchall()
        names = [*(name for (name,) in tables), *_VIEWS_OF_THE_LAKE]
        for name in names:
            rows = connection.table(name).pl().drop(_DIFFERS_IN_EVERY_RUN, strict=False)
            rows.write_parquet(folder / f"{name}.parquet")
    return len(names)


def differences(before: pl.DataFrame, after: pl.DataFrame, tolerance: float) -> Iterator[str]:
    """A line for each change of a table. A plant's rows are compared in the order in which they were published."""
    for name in sorted(set(before.columns) ^ set(after.columns)):
        yield f"the column {name} is {'new' if name in after.columns else 'gone'}"
    if "plant" not in before.columns:
        before, after = (rows.with_columns(plant=pl.lit("the fleet")) for rows in (before, after))
    old, new = (dict(rows.group_by("plant").len().iter_rows()) for rows in (before, after))
    resized = sorted(plant for plant in old.keys() | new.keys() if old.get(plant) != new.get(plant))
    for plant in resized:
        yield f"{plant} had {old.get(plant, 0)} rows, and has {new.get(plant, 0)}"
    before, after = (
        rows.filter(~pl.col("plant").is_in(resized)).sort("plant", maintain_order=True) for rows in (before, after)
    )
    for name in (name for name in before.columns if name in after.columns):
        if before[name].dtype != after[name].dtype:
            yield f"{name} was {before[name].dtype}, and is {after[name].dtype}"
            continue
        pairs = pl.DataFrame({"plant": before["plant"], "old": before[name], "new": after[name]})
        is_same = pl.col("old").eq_missing(pl.col("new"))
        if before[name].dtype.is_float():
            is_same |= pl.col("old").is_close(pl.col("new"), rel_tol=tolerance, abs_tol=tolerance).fill_null(False)
            pairs = pairs.sort((pl.col("old") - pl.col("new")).abs(), descending=True, maintain_order=True)
        if (changed := pairs.filter(~is_same)).height:
            plants = changed["plant"].unique(maintain_order=True)
            shown = ", ".join(plants[:_PLANTS_SHOWN]) + ", …" * (len(plants) > _PLANTS_SHOWN)
            yield f"{name} differs in {changed.height} rows of {shown}: {changed['old'][0]!r} → {changed['new'][0]!r}"


def compare(before: Path, after: Path, tolerance: float) -> bool:
    """Prints what differs in the fleets that both have, and returns whether they are the same."""
    fleets = [{path.name for path in folder.iterdir()} for folder in (before, after)]
    for name in sorted(fleets[0] ^ fleets[1]):
        print(f"{name} is only in {before if name in fleets[0] else after}, and is not compared")
    both = fleets[0] & fleets[1]
    tables = {path.relative_to(top) for top in (before, after) for name in both for path in (top / name).iterdir()}
    changed = 0
    for table in sorted(tables):
        if (before / table).exists() and (after / table).exists():
            lines = list(differences(pl.read_parquet(before / table), pl.read_parquet(after / table), tolerance))
        else:
            lines = [f"the table is {'new' if (after / table).exists() else 'gone'}"]
        changed += bool(lines)
        for line in lines:
            print(f"{table.with_suffix('').as_posix()}: {line}")
    print(f"{changed} of {len(tables)} tables differ, in {len(both)} fleet(s)")
    return bool(tables) and not changed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    storing = commands.add_parser("store", help="run the fleets, and keep their tables")
    storing.add_argument("folder", type=Path)
    storing.add_argument("--commit", help="whose code to run; by default that of the working tree")
    storing.add_argument("--fleet", type=Path, action="append", default=[], help="a further folder of plant files")
    storing.add_argument("--only", action="append", default=[], metavar="NAME", help="only the fleet of this name")
    comparing = commands.add_parser("compare", help="print what differs, and exit with 1 if anything does")
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    comparing.add_argument("--tolerance", type=float, default=1e-9, help="relative and absolute")
    options = parser.parse_args()
    if options.command == "store":
        store(options.folder, options.commit, options.fleet, options.only)
    else:
        sys.exit(not compare(options.before, options.after, options.tolerance))


if __name__ == "__main__":
    main()
