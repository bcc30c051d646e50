"""Every asset of a plant's partition, parents first."""

from pvfleet.assets import commissioning, inverters, plant_report, sheets, tracking
from pvfleet.assets.capacity import documents, fitting, verdicts
from pvfleet.assets.inputs import intervals, raw, validated

PLANT_ASSETS = (
    raw.raw_scada,
    raw.model_output,
    validated.validated_scada,
    intervals.interval_records,
    intervals.plant_survey,
    intervals.data_findings,
    tracking.operating_records,
    fitting.filtered_records,
    fitting.reporting_conditions,
    fitting.target_regression,
    fitting.measured_capacity,
    fitting.uncertainty,
    fitting.model_conditions,
    verdicts.capacity_verdict,
    verdicts.verdict_sensitivity,
    verdicts.verdict_record,
    verdicts.ac_losses,
    documents.capacity_documents,
    tracking.performance_ratio,
    tracking.trend_fit,
    tracking.performance_guarantees,
    tracking.soiling_ratio,
    tracking.degradation,
    tracking.energy_losses,
    tracking.capacity_trend,
    inverters.inverter_bench,
    inverters.inverter_field,
    inverters.inverter_report,
    commissioning.field_sheets,
    commissioning.commissioning_checks,
    commissioning.commissioning_dossier,
    sheets.readable_sheets,
    plant_report.plant_report,
)
