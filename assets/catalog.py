"""Every asset of a plant's partition, parents first."""

from pvfleet.assets import capacity, plant_report, tracking
from pvfleet.assets.inputs import intervals, raw, validated

PLANT_ASSETS = (
    raw.raw_scada,
    raw.model_output,
    validated.validated_scada,
    intervals.interval_records,
    intervals.data_findings,
    capacity.filtered_records,
    capacity.reporting_conditions,
    capacity.target_regression,
    capacity.measured_capacity,
    capacity.uncertainty,
    capacity.capacity_verdict,
    tracking.operating_records,
    tracking.performance_ratio,
    tracking.trend_fit,
    tracking.soiling_ratio,
    tracking.degradation,
    tracking.energy_losses,
    tracking.capacity_trend,
    plant_report.plant_report,
)
