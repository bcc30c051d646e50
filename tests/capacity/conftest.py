import pytest

from exact_data import exact_records
from support import load, source


@pytest.fixture
def tested(tmp_path):
    """Runs a test at 800 W/m², 25 °C and 3 m/s, where the equation gives 800 × 1.78 = 1424 kW."""

    def run(data=None, channels=None, blocks=None, files=None, **settings):
        channels = {
            "power": {"columns": "Power", "unit": "kW"},
            "poa": {"columns": "POA*"},
            "t_ambient": {"columns": "Air"},
            "wind": {"columns": "Wind"},
            **(channels or {}),
        }
        test = {
            "start": "2025-06-02",
            "end": "2025-06-08",
            "filters": [],
            "reporting_conditions": {"poa": 800, "t_ambient": 25, "wind": 3},
            **settings,
        }
        scada = [source(channels={name: channel for name, channel in channels.items() if channel})]
        files = {"data.csv": exact_records() if data is None else data, **(files or {})}
        return load(tmp_path, files, scada=scada, capacity_tests={"t": test}, **(blocks or {})).capacity_test("t")

    return run
