"""The demo fleet: the plant files that ship with pvfleet, and simulated data for them."""

from collections.abc import Callable
from datetime import date
from importlib.resources import files
from pathlib import Path

import polars as pl

from pvfleet.demo.bench_logs import bench_logs
from pvfleet.demo.devices import DevicePlant, Fault
from pvfleet.demo.field_sheets import field_sheets
from pvfleet.demo.physics import Design
from pvfleet.demo.simulator import Scenario, model_export, simulate
from pvfleet.errors import InputError

_START, _DAYS = date(2022, 1, 1), 1096
_MARKER = "SIMULATED.txt"
SCENARIOS = {
    "piedmont": Scenario(1, Design(5000, 4600), "greensboro", _START, _DAYS, degradation_pct_per_year=-0.4),
    "sawgrass": Scenario(
        2, Design(12_000, 10_000, inverters=5, tilt=None, bifaciality=0.7), "miami", _START, _DAYS,
        health=0.935, degradation_pct_per_year=-1.1, outages_per_year=2, last_days_down=4, curtailed_days_per_year=3,
    ),
    "quarry": Scenario(
        3, Design(2400, 1550, inverters=3), "greensboro", _START, _DAYS, step_minutes=15,
        degradation_pct_per_year=-0.6, soiling_pct_per_day=0.18, days_between_rains=28, drift_pct_per_year=-2.5,
    ),
    "depot": Scenario(4, Design(188, 160, inverters=2), "greensboro", date(2022, 4, 1), 30, pyranometers=1),
}  # fmt: skip
_MESA = Scenario(5, Design(2400, 2000, tilt=None), "greensboro", date(2024, 7, 1), 184, step_minutes=15)
_MESA_FAULTS = (Fault(2, 3, start=70.4, lost=1 / 11), Fault(4, 2, start=160.4, angle=-35))
_SHEETS: dict[str, Callable[[], dict[str, pl.DataFrame]]] = {
    "piedmont/laboratory": lambda: bench_logs(1150),
    "depot/commissioning": field_sheets,
}


def write_demo_fleet(folder: Path) -> None:
    """Writes the demo's plant files and simulated data. Raises InputError for a folder with other files in it."""
    if folder.is_dir() and any(folder.iterdir()) and not (folder / _MARKER).exists():
        raise InputError(f"{folder}: it holds files that are not the demo's. Choose another --out.")
    _write(
        folder / _MARKER,
        "Everything in this folder is simulated by `pvfleet demo`, from the weather that pvlib ships.\n",
    )
    for template in files("pvfleet.plants").iterdir():
        # A plant file that the user has edited stays as it is.
        if template.name.endswith(".yaml") and not (folder / template.name).exists():
            _write(folder / template.name, template.read_text(encoding="utf-8"))
    for plant, scenario in SCENARIOS.items():
        _write(folder / plant / "model.csv", model_export(scenario.design, scenario.climate))
        _write_months(folder / plant / "scada", simulate(scenario).scada)
    mesa = DevicePlant(_MESA, combiners=4, trackers=4, faults=_MESA_FAULTS)
    _write_months(folder / "mesa" / "scada", mesa.scada())
    _write(folder / "mesa" / "equipment.csv", mesa.equipment().write_csv())
    for place, sheets in _SHEETS.items():
        for key, sheet in sheets().items():
            rounded = sheet.with_columns(pl.selectors.float().round_sig_figs(6))
            _write(folder / place / f"{key}.csv", rounded.write_csv(datetime_format="%Y-%m-%d %H:%M"))


def _write_months(folder: Path, scada: pl.DataFrame) -> None:
    for (month,), rows in scada.group_by(pl.col("Timestamp").dt.truncate("1mo").alias("month")):
        _write(
            folder / f"{month:%Y-%m}.csv", rows.drop("month", strict=False).write_csv(datetime_format="%Y-%m-%d %H:%M")
        )


def _write(path: Path, text: str) -> None:
    """An unchanged file is left alone, so that a second demo has nothing to redo."""
    if not path.exists() or path.read_bytes() != text.encode():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
