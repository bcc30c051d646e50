"""The methods without Dagster and without an output folder. Unlike the pipeline, this holds all records in memory."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from pvfleet.errors import InputError, suggestion
from pvfleet.methods.capacity import iec, steps
from pvfleet.methods.capacity.cases import Case, cases_of
from pvfleet.methods.capacity.contract import under_contract
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.records import PlantStates
from pvfleet.methods.capacity.verdict import case_result, rows_of_test
from pvfleet.methods.findings.base import Known
from pvfleet.methods.findings.searches import Surveyed, find_problems
from pvfleet.methods.performance.guarantees import guarantee_verdicts
from pvfleet.methods.performance.intervals import interval_records
from pvfleet.methods.performance.ratio import performance
from pvfleet.methods.quality.records import CONTEXT, conflicts_by_day, validated_records
from pvfleet.methods.timeline import between, month_bounds, split_months
from pvfleet.methods.tracking.capacity_trend import capacity_trend
from pvfleet.methods.tracking.degradation import degradation
from pvfleet.methods.tracking.joint_fit import JointFit, joint_fit
from pvfleet.methods.tracking.losses import energy_losses
from pvfleet.methods.tracking.operating import Operation, operation
from pvfleet.methods.tracking.soiling import production_soiling
from pvfleet.methods.tracking.station import station_soiling
from pvfleet.methods.tracking.survey import Survey, survey
from pvfleet.methods.years import Years, YearsInMemory
from pvfleet.readers.event_log import with_event_log
from pvfleet.readers.model import model_hours, read_plant_models
from pvfleet.readers.plant_file import load_plant
from pvfleet.readers.scada.inventory import file_findings, sensor_table
from pvfleet.readers.scada.overlap import settle_files, tracks_of
from pvfleet.readers.scada.source import SourceReader
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import CONFLICTS, RECORDS
from pvfleet.schemas.tables.verdicts import CAPACITY_TESTS


@dataclass(frozen=True)
class CapacityResult:
    """One test's rows of the warehouse tables, and its records with the filter that dropped each."""

    summary: pl.DataFrame
    filter_counts: pl.DataFrame
    regressions: pl.DataFrame
    uncertainty_budget: pl.DataFrame
    records: pl.DataFrame
    iec_results: pl.DataFrame


class PlantData:
    """A plant file with its data read and validated. Raises `InputError` on bad input."""

    def __init__(self, plant_file: str | Path) -> None:
        file = load_plant(Path(plant_file).parent, Path(plant_file).stem)
        self._plant = with_event_log(file)
        self._readers = [SourceReader(file, index) for index in range(len(file.plant.scada))]
        self.records, self._conflicts = (
            _validated(self._readers, self._plant) if self._readers else (frame(RECORDS), frame(CONFLICTS))
        )
        self.model = model_hours(read_plant_models(file))

    @cached_property
    def intervals(self) -> pl.DataFrame:
        return interval_records(self.records, self._plant.site.zone)

    @cached_property
    def findings(self) -> pl.DataFrame:
        return pl.concat([self._data_findings, self._operation.findings, self._joint_fit.findings])

    @cached_property
    def _data_findings(self) -> pl.DataFrame:
        own = self._survey
        known = Known(self._plant, own.norms.levels.ceilings, own.norms.daylight)
        surveyed = Surveyed(own.tables["outages"], own.corrections, own.findings)
        found = find_problems(self._surveyed, surveyed, self._conflicts, known)
        return pl.concat([found, file_findings(self._readers)])

    def performance(self) -> pl.DataFrame:
        return performance(self._operation.sums, self._plant, self._basis)

    def guarantees(self) -> pl.DataFrame:
        return guarantee_verdicts(
            self._operation.sums, self.findings, self._plant, self._basis, sensors_in(self.records.columns)
        )

    def degradation(self) -> pl.DataFrame:
        return degradation(self._joint_fit.rate, self._operation.days, self._basis)

    def degradation_by_year(self) -> pl.DataFrame:
        return self._joint_fit.years

    def degradation_steps(self) -> pl.DataFrame:
        return self._joint_fit.steps

    def tracking_basis(self) -> pl.DataFrame:
        return self._operation.basis

    def clock_shifts(self) -> pl.DataFrame:
        return self._survey.clock_shifts

    def soiling(self) -> pl.DataFrame:
        from_production = production_soiling(self._joint_fit.days, self._operation.sums, self._basis)
        return pl.concat([from_production, station_soiling(self._surveyed, self._plant)])

    def losses(self) -> pl.DataFrame:
        rate = self._joint_fit.rate.get("rate_pct_per_year")
        return energy_losses(
            self._operating, self._operation.days, self._joint_fit.days, self.soiling(), rate, self._plant, self._basis
        )

    def capacity_trend(self) -> pl.DataFrame:
        return capacity_trend(self._operating, self._operation.days, self.model, self._plant, self._basis)

    def _years(self, records: pl.DataFrame) -> Years:
        return YearsInMemory(records, self._plant.site.zone)

    @cached_property
    def _survey(self) -> Survey:
        return survey(self._years(self.intervals), self._plant)

    @cached_property
    def _surveyed(self) -> Years:
        return self._years(self.intervals.with_columns(self._survey.tables["states"]))

    @cached_property
    def _operation(self) -> Operation:
        return operation(self._surveyed, self._survey.norms, self._survey.corrections, self.model, self._plant)

    @property
    def _operating(self) -> Years:
        return self._years(self._operation.tables["operating"])

    @property
    def _basis(self) -> dict[str, Any]:
        return self._operation.basis.row(0, named=True)

    @cached_property
    def _joint_fit(self) -> JointFit:
        return joint_fit(self._operation.days, self._operation.tables["inverter_yield"], self._basis, self._plant)

    def capacity_test(self, name: str, **changes: object) -> CapacityResult:
        """Runs one of the plant file's tests. `changes` replace its keys, as in `band_pct=30`."""
        if name not in self._plant.capacity_tests and not changes:
            raise InputError(f'there is no capacity test "{name}". {suggestion(name, self._plant.capacity_tests)}')
        try:
            plant = self._plant.with_test(name, changes)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise InputError(f"{place}: {problem['msg'].removeprefix('Value error, ')}.".removeprefix(": ")) from None
        cases, sensors = cases_of(plant, name), sensors_in(self.records.columns)
        evidence = [self._evidence(case, sensors) for case in cases]
        parts = [case_result(own, case) for own, case in zip(evidence, cases, strict=True)]

        def joined(table: str) -> pl.DataFrame:
            tables: list[pl.DataFrame] = [getattr(own, table) for own in evidence]
            return pl.concat(tables, how="diagonal")

        comparisons = pl.concat(
            iec.comparisons(row, own.records, case.own_model(self.model), case)
            for row, own, case in zip(parts, evidence, cases, strict=True)
        )
        summary = frame(CAPACITY_TESTS, under_contract(rows_of_test(name, plant, sensors, parts), plant))
        return CapacityResult(
            summary, joined("counts"), joined("regressions"), joined("budget"), joined("records"), comparisons
        )

    def _evidence(self, case: Case, sensors: list[str]) -> Evidence:
        states = PlantStates(self._survey.tables["states"], self._survey.corrections)
        records, counts = steps.filter_step(self.records, states, case)
        conditions = steps.conditions_step(records, self.model, case)
        measured, target = (
            steps.measured_step(records, counts, conditions, self.model, case),
            steps.target_step(self.model, conditions, case),
        )
        budget = steps.uncertainty_step(measured.records, measured.terms, conditions, self.model, sensors, case)[0]
        both = [pl.concat([getattr(side, table) for side in (measured, target)]) for table in ("counts", "regression")]
        findings = pl.concat([self._data_findings, self._operation.findings])
        return Evidence(measured.records, both[0], conditions, both[1], budget, findings, case.own_model(self.model))


def _validated(readers: list[SourceReader], plant: Plant) -> tuple[pl.DataFrame, pl.DataFrame]:
    zone, settled, conflicts = plant.site.zone, [], []
    for index, reader in enumerate(readers):
        files = [rows.with_columns(file=pl.lit(name)) for name, rows in reader.read({}) if rows is not None]
        readings, times = settle_files(pl.concat(files, how="diagonal", rechunk=True), reader.source)
        settled.append(readings)
        conflicts.append(conflicts_by_day(times.to_frame(), index, zone))
    sensors = sensor_table(readers)
    names = [dict(sensors.filter(source=index).select("id", "sensor").iter_rows()) for index in range(len(readers))]
    months = []
    # Month by month as in the pipeline, so that both flag the very same readings.
    for month in sorted({month for readings in settled for month in split_months(readings, zone)}):
        start, end = month_bounds(month, zone)
        near = (
            between(readings, start - CONTEXT, end + CONTEXT).rename(own, strict=False)
            for readings, own in zip(settled, names, strict=True)
        )
        records = validated_records(
            [tracks_of(readings) for readings in near], [list(own.values()) for own in names], plant
        )
        months.append(between(records, start, end, on="record_start"))
    return pl.concat(months, rechunk=True), pl.concat(conflicts)
