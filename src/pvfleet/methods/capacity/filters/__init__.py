"""A test's filters, run in their declared order. Each has its settings in `schemas/filters.py` and a line here."""

from collections.abc import Callable
from typing import Any

import polars as pl

from pvfleet.methods.capacity.filters import data, expression, operation, periods
from pvfleet.methods.capacity.filters.base import Ledger, Outcome, Scope
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.filters import Filter, Missing
from pvfleet.schemas.plant import Plant

FILTERS: dict[str, Callable[[Any, Scope], Outcome]] = {
    "missing": data.missing,
    "irradiance": data.irradiance,
    "stability": data.stability,
    "sensor_disagreement": data.sensor_disagreement,
    "residuals": data.residuals,
    "clipping": operation.clipping,
    "plateau": operation.plateau,
    "inverter_outage": operation.inverter_outage,
    "exclude": periods.exclude,
    "time_of_day": periods.time_of_day,
    "expression": expression.expression,
}


def run_filters(records: pl.DataFrame, plant: Plant, test: CapacityTest) -> Ledger:
    """Records that lack a regression variable always go first."""
    declared = test.filter_list
    if not declared or declared[0].name != "missing":
        declared = [Filter(missing=Missing()), *declared]
    ledger = Ledger(records)
    for entry in declared:
        ledger.apply(entry.name, FILTERS[entry.name](entry.settings, Scope(plant, test, ledger.kept)))
    return ledger
