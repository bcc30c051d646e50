"""A test's filters, run in their declared order. Each has its settings in `schemas/filters.py` and a line here."""

from collections.abc import Callable
from typing import Any

import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.filters import data, derating, expression, operation, periods, sky, table_1
from pvfleet.methods.capacity.filters.base import Drop, Ledger, Outcome, Scope
from pvfleet.schemas.filters import Filter, InverterStatus, Missing

FILTERS: dict[str, Callable[[Any, Scope], Outcome]] = {
    "missing": data.missing,
    "irradiance": data.irradiance,
    "stability": data.stability,
    "rolling_stability": data.rolling_stability,
    "sensor_fault": data.sensor_fault,
    "working_sensors": data.working_sensors,
    "sensor_disagreement": data.sensor_disagreement,
    "residuals": data.residuals,
    "clipping": operation.clipping,
    "plateau": operation.plateau,
    "derating": derating.derating,
    "inverter_outage": operation.inverter_outage,
    "exclude": periods.exclude,
    "time_of_day": periods.time_of_day,
    "expression": expression.expression,
    "power_factor": operation.power_factor,
    "clear_sky": sky.clear_sky,
    "backtracking": sky.backtracking,
    "range": table_1.value_range,
    "dead_value": table_1.dead_value,
    "abrupt_change": table_1.abrupt_change,
    "inverter_status": table_1.inverter_status,
}


def run_filters(records: pl.DataFrame, case: Case) -> Ledger:
    """The records, each marked with the first filter that drops it, and the count after each filter.

    `missing` always runs first. An IEC test also always runs `inverter_status`, and at the end sets its constrained
    records apart.
    """
    declared = case.test.filter_list
    if not declared or declared[0].name != "missing":
        declared = [Filter(missing=Missing()), *declared]
    if case.test.is_iec and not any(entry.inverter_status for entry in declared):
        declared = [*declared, Filter(inverter_status=InverterStatus())]
    ledger = Ledger(records)
    for entry in declared:
        ledger.apply(entry.name, FILTERS[entry.name](entry.settings, Scope(case, ledger)))
    if case.test.is_iec:
        ledger.apply(
            "constrained",
            Drop(pl.col("state") == "constrained", "all inverters are constrained; these are judged apart"),
        )
    return ledger
