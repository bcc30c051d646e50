"""Measured records with a known change put in: how far the headline rate moves, and how well a clock is found.

It needs the folder of public data: DOE's Regional Test Center array, and two of NREL's PVDAQ systems.
"""

import argparse
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import polars as pl
import yaml
from tables import print_table

from pvfleet import PlantData

DAY, POWER = pl.col("time").dt.date(), pl.col("power")
YEARS = (pl.col("time") - pl.col("time").min()).dt.total_days() / 365.25
WEATHER = {"poa": {"columns": "g_poa"}, "t_module": {"columns": "mod_temp"}, "t_ambient": {"columns": "air_temp"}}
NEVADA = {"timezone": "UTC-8", "latitude": 36.0275, "longitude": -114.9215}
MARYLAND = {"timezone": "UTC-5", "latitude": 39.1319, "longitude": -77.2141}
SYSTEMS = {
    "DOE RTC": ("doe_rtc/rtc_15min.csv", {"timezone": "UTC-8"}, 3, "W", "end", WEATHER),
    "PVDAQ 1423": ("pvdaq/1423_inv2_ac_power_60min.csv", NEVADA, 3, "W", "start", {}),
    "PVDAQ 4902": ("pvdaq/4902_ac_power_inv_14538_60min.csv", MARYLAND, 270.7, "kW", "start", {}),
}


def records(path: Path) -> pl.DataFrame:
    rows = pl.read_csv(path, infer_schema_length=None)
    rows = rows.rename(dict(zip(rows.columns, ("time", "power"), strict=False)))
    return rows.with_columns(pl.col("time").str.head(19).str.to_datetime(), POWER.replace(-999, None))


def loaded(system: str, rows: pl.DataFrame) -> PlantData:
    _, site, dc_kw, unit, label, weather = SYSTEMS[system]
    channels = {"power": {"columns": "power", "unit": unit}, **weather}
    scada = [{"files": "data.parquet", "time": {"label": label}, "channels": channels}]
    with tempfile.TemporaryDirectory() as folder:
        rows.write_parquet(Path(folder) / "data.parquet")
        (Path(folder) / "plant.yaml").write_text(
            yaml.safe_dump({"site": site, "system": {"dc_kw": dc_kw}, "scada": scada})
        )
        return PlantData(Path(folder) / "plant.yaml")


def changed(rows: pl.DataFrame, kind: str, size: float, when: float) -> pl.DataFrame:
    """`when` is a share of the history."""
    later = when * YEARS.max() <= YEARS
    if kind == "slope":
        return rows.with_columns(POWER * (1 + size / 100 * YEARS))
    if kind == "step":
        return rows.with_columns(POWER * (1 + size / 100 * later))
    summer = DAY.dt.ordinal_day().is_between(71, 308)
    stamps = pl.col("time").dt.round("15m")
    moved = rows.select(stamps + pl.duration(minutes=(summer & later) * size), "power").unique("time", keep="last")
    return (
        rows.drop("power")
        .join(moved, left_on=stamps, right_on="time", how="left", maintain_order="left")
        .drop("time_right")
    )


def cases() -> Iterator[tuple[str, str, float, float]]:
    for system in SYSTEMS:
        yield from ((system, "slope", size, 0) for size in (0, -0.25, 0.5, -1))
        yield from ((system, "clock", 60, when) for when in (0.15, 0.4))
    yield from (("DOE RTC", "step", size, when / 20) for size in (-4, 4, 20) for when in range(3, 18))


def rate_of(case: tuple[str, str, float, float], data: Path) -> dict[str, object]:
    system, *change = case
    rate = loaded(system, changed(records(data / SYSTEMS[system][0]), *change)).degradation().row(0, named=True)
    return dict(zip(("system", "change", "size", "when"), case, strict=True)) | {
        name: rate[name] for name in ("rate_pct_per_year", "low95", "high95")
    }


def clock_error(data: Path) -> float:
    """The mean absolute error in minutes over the days with power. A day that is not settled counts as not shifted.

    The file gives the correction, which is the opposite of the shift.
    """
    rows = records(data / "pvdaq/1423_inv2_ac_power_60min_full_DST.csv")
    truth = pl.read_csv(
        data / "pvdaq/1423_inv2_true_shift_minutes.csv", new_columns=["day", "true"], try_parse_dates=True
    )
    shifts = loaded("PVDAQ 1423", rows).clock_shifts().filter(clock="power")
    found = shifts.select("minutes", day=pl.date_ranges("first_day", "last_day")).explode("day")
    days = truth.filter(pl.col("day").is_in(rows.filter(POWER > 0).select(DAY).to_series().implode()))
    return (
        days.join(found, on="day", how="left")
        .select((pl.col("minutes").fill_null(0) + pl.col("true")).abs().mean())
        .item()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        rates = pl.DataFrame(
            list(pool.map(partial(rate_of, data=data), cases())), strict=False, infer_schema_length=None
        )
    rate, added = pl.col("rate_pct_per_year"), pl.when(change="slope").then("size").otherwise(0)
    print_table(rates.with_columns(error=rate - rate.first().over("system") - added))
    print(f"Daylight saving in PVDAQ 1423 is found with a mean error of {clock_error(data):.2f} minutes.")


if __name__ == "__main__":
    main()
