"""Whether the random part of U95 is large enough on measured records: NIST's ground array in 2017, in fortnights.

A fortnight's odd and even days share their season, so they differ by chance alone. Against the year, season counts too.
"""

import argparse
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from tables import print_table

from pvfleet import PlantData

DAYS = 14
COLUMNS = {"poa": "POA_GND", "t_ambient": "T_GND", "wind": "WS"}


def nist(data: Path) -> PlantData:
    channels = {"power": {"columns": "PAC_GND", "unit": "kW"}} | {name: {"columns": c} for name, c in COLUMNS.items()}
    source = {"files": str(data.resolve() / "nist/NIST_ground_hourly.csv"), "time": {"label": "start"}}
    plant = {"site": {"timezone": "UTC-5"}, "system": {"dc_kw": 270.7}, "scada": [source | {"channels": channels}]}
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "plant.yaml").write_text(yaml.safe_dump(plant))
        return PlantData(Path(folder) / "plant.yaml")


def capacity(plant: PlantData, days: list[date], t_ambient: float | None) -> dict[str, float]:
    """At 800 W/m² and 2 m/s. Without an air temperature it is the days' own mean."""
    left_out = [days[0] + timedelta(n) for n in range((days[-1] - days[0]).days) if days[0] + timedelta(n) not in days]
    return plant.capacity_test(
        "t",
        start=days[0],
        end=days[-1],
        interval="1h",
        reporting_conditions={"poa": 800, "t_ambient": t_ambient, "wind": 2},
        band_pct=40,
        extra_filters=[{"exclude": {"start": day, "end": day, "reason": "the other half"}} for day in left_out],
    ).summary.row(0, named=True)


def compared(name: str, pairs: list[tuple[dict[str, float], dict[str, float]]]) -> dict[str, object]:
    usable = [(a, b) for a, b in pairs if a["measured_kw"] and b["measured_kw"] and min(a["points"], b["points"]) >= 12]
    apart = np.array([abs(a["measured_kw"] / b["measured_kw"] - 1) for a, b in usable])
    allowed = np.array([np.hypot(a["u95_random_kw"], b["u95_random_kw"]) / b["measured_kw"] for a, b in usable])
    return {
        "compared": name,
        "of": len(usable),
        "inside": int((apart <= allowed).sum()),
        "median difference, %": 100 * np.median(apart),
        "median random U95, %": 100 * np.median(allowed),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    plant = nist(parser.parse_args().data)
    windows = [[date(2017, 1, 1) + timedelta(first + n) for n in range(DAYS)] for first in range(0, 365 - DAYS, DAYS)]
    own = [capacity(plant, days, None) for days in windows]
    at_own = list(zip(windows, (row["rc_t_ambient"] for row in own), strict=True))
    by_year = {air: capacity(plant, [day for days in windows for day in days], air) for _, air in at_own}
    rows = [
        compared(
            "odd against even days",
            [(capacity(plant, d[::2], air), capacity(plant, d[1::2], air)) for d, air in at_own],
        ),
        compared(
            "against the next fortnight",
            [(a, capacity(plant, d, a["rc_t_ambient"])) for a, d in zip(own, windows[1:], strict=False)],
        ),
        compared("against the whole year", [(a, by_year[a["rc_t_ambient"]] | {"u95_random_kw": 0}) for a in own]),
    ]
    print_table(pl.DataFrame(rows))


if __name__ == "__main__":
    main()
