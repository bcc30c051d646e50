"""Energy and performance ratio."""

from pvfleet.assets.factory import Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import interval_records
from pvfleet.assets.step import Step
from pvfleet.methods.performance.ratio import performance
from pvfleet.schemas.tables.performance import PERFORMANCE
from pvfleet.schemas.tables.records import INTERVALS


@plant_asset(
    group="performance",
    parents=[interval_records],
    tables=[PERFORMANCE],
    publishes=[PERFORMANCE],
    applies=interval_records.applies,
)
def performance_ratio(step: Step) -> Metadata:
    """Energy, irradiation, performance ratio and data coverage by day, month and year (IEC 61724-1)."""
    periods = performance(step.read(interval_records.name, INTERVALS), step.plant)
    step.write(PERFORMANCE, periods)
    years = periods.filter(period="year").select("period_start", "energy_kwh", "irradiation_kwh_m2", "pr", "coverage")
    return {"years": rows_for_ui(years)}
