"""Caveats about a test's records: their uncertainty, their scatter, their sensors and the findings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence, rows_during
from pvfleet.methods.capacity.filters.data import sensor_faults
from pvfleet.methods.capacity.variables import normalised_yield
from pvfleet.methods.caveats import Caveat
from pvfleet.methods.sensors.irradiance_bounds import MAX_DISAGREEMENT_SHARE, irradiance_bounds
from pvfleet.methods.sensors.meter_check import METER_OVER_INVERTERS, meter_caveats
from pvfleet.schemas.tables.verdicts import CapacityRow

_GROSS_SCATTER_FACTOR = 2
"""A test is invalid if its records scatter by at least this multiple of `validity.max_regression_error_pct`, unless it
sets `validity.regression_error` or `filters`."""
_OUTLIER_WIDTHS = 4.6
"""A record is an outlier only if it lies more than this many widths of the densest third of the records from the middle
of that third. That is about four standard deviations."""
_MIN_OUTLIER_EFFECT = 0.005
"""Outliers raise a caveat if they move the mean of the records by more than this share."""
_MAX_LOW_OUTLIER_EFFECT = 0.02
"""Outliers that lower the mean by less than this share give a caveat of that size. The caveat has no bounds if they
lower it by more, or raise it."""
_MIN_SHARE_AT_EACH_LEVEL = 0.1
"""A drop in output or snow raises a caveat if at least this share of the kept records lies within its days, and at
least this share outside them."""
_MAX_IRRADIANCE_ERROR = 0.025
"""The caveat on pyranometers that disagree has no bounds if their mean may be off by more than this share. Two that are
5 % apart throughout come to that."""


def record_caveats(evidence: Evidence, case: Case, row: CapacityRow) -> Iterator[Caveat]:
    """Caveats where a test's records may be too poor to carry its verdict.

    A U95 above `validity.max_u95_pct` allows no pass, and a fail only if it is short by more than U95. The other
    caveats only warn if the test lists `filters`, since the parties have then agreed on which records count.
    """
    limit = case.test.validity.max_u95_pct
    if (u95 := row.u95_pct or 0) > limit:
        largest = evidence.budget.sort("u95_pct")["source"][-1]
        yield Caveat(
            f"U95 is {in_digits(u95, 3)} %, most of it {largest}, and above {limit:g} % no pass is earned.",
            "Test on steadier days or with better instruments, or agree on validity.max_u95_pct.",
            high=1 + u95 / 100,
        )
    kept = evidence.kept
    caveats = (
        *_scatter(evidence, case),
        *_outliers(kept, case),
        *_output_changes(evidence, case),
        *_pyranometers_apart(kept, case),
        *meter_caveats(kept.select(METER_OVER_INVERTERS).item()),
        *_known_faults(evidence, case),
    )
    yield from (
        replace(caveat, is_binding=caveat.is_binding and not case.test.has_agreed_filters) for caveat in caveats
    )


def _scatter(evidence: Evidence, case: Case) -> Iterator[Caveat]:
    """A caveat without bounds for each side whose regression error is far above the limit.

    A test that sets `validity.regression_error` has said how to treat that, and gets none.
    """
    rules = case.test.validity
    gross_pct = _GROSS_SCATTER_FACTOR * rules.max_regression_error_pct
    for side, error in evidence.regressions.select("side", "regression_error").drop_nulls().iter_rows():
        if 100 * error >= gross_pct and "regression_error" not in rules.model_fields_set:
            yield Caveat(
                f"The {side} records scatter by {in_digits(100 * error, 3)} %, so they show no one capacity.",
                "Find the cause and exclude those periods, or agree on validity.regression_error: warn.",
            )


def _outliers(kept: pl.DataFrame, case: Case) -> Iterator[Caveat]:
    """A caveat if outliers among the kept records move their mean.

    An IEC test is judged by its corrected power. An ASTM test is judged by its normalised yield, because a regression
    bends towards outliers. The third of the values that lie closest together gives their level and spread, which works
    even if half of them are off. An outlier lies far from that level, both by that spread and as a share of the level.
    """
    values = np.sort(
        kept.select(pl.col("corrected") if case.test.is_iec else normalised_yield(case)).to_series().to_numpy()
    )
    third = len(values) // 3 + 1
    start = int((values[third:] - values[:-third]).argmin())
    middle, width = values[start + third // 2], values[start + third] - values[start]
    inliers = values[np.abs(values - middle) <= max(_OUTLIER_WIDTHS * width, iec.OUTLIER_SHARE * abs(middle))]
    if middle > 0 and abs(moved := float(values.mean() / inliers.mean() - 1)) > _MIN_OUTLIER_EFFECT:
        caveat = Caveat(
            f"{len(values) - len(inliers)} outliers move the capacity by about {100 * moved:+.1f} %.",
            "Find their cause in the report's residuals, and leave them out with an exclude or time_of_day filter.",
        )
        # A plant may fall short now and then. It cannot make more than its irradiance allows.
        yield replace(caveat, low=1, high=1 / (1 + moved)) if -_MAX_LOW_OUTLIER_EFFECT < moved < 0 else caveat


def _output_changes(evidence: Evidence, case: Case) -> Iterator[Caveat]:
    """A caveat without bounds for each drop in output, or snow, that affects only a part of the kept records.

    Either level may be the true one, since washing a pyranometer also looks like a drop in output.
    """
    findings = rows_during(evidence.findings, case.test).filter(pl.col("kind").is_in(["output_drop", "snow"]))
    for first, last, message in findings.select("first_day", "last_day", "message").iter_rows():
        share_affected = as_float(evidence.kept["day"].is_between(first, last).mean())
        if _MIN_SHARE_AT_EACH_LEVEL <= share_affected <= 1 - _MIN_SHARE_AT_EACH_LEVEL:
            yield Caveat(message, "Find the cause, and test only the days on which plant and sensors were sound.")


def _pyranometers_apart(kept: pl.DataFrame, case: Case) -> Iterator[Caveat]:
    """A caveat if redundant pyranometers disagree, so that their mean may not be the true irradiance.

    Capacity is inversely proportional to the irradiance that is read, so its bounds are the inverses of those on the
    irradiance. Those are taken for each day, and averaged over the kept records.
    """
    days = kept.select("day").join(irradiance_bounds(kept, case.plant), on="day")
    least, most = (as_float(days[name].mean()) for name in ("least_irradiation", "most_irradiation"))
    if (off := max(most - 1, 1 - least)) > 0:
        caveat = Caveat(
            f"The pyranometers are over {100 * MAX_DISAGREEMENT_SHARE:g} % apart, so their mean may be off by "
            f"{100 * off:.1f} %.",
            "Find the wrong one, and declare it as bad_data under events.",
        )
        yield caveat if off > _MAX_IRRADIANCE_ERROR else replace(caveat, low=1 / most, high=1 / least)


def _known_faults(evidence: Evidence, case: Case) -> Iterator[Caveat]:
    """Caveats without bounds for kept records with an outage, a limit or a faulty sensor, and for a battery.

    The default filters drop such records, so as a rule they remain only in a test that lists `filters`. No filter
    removes a battery's power, but it does not matter if power is measured at the inverters.
    """
    kept = evidence.kept
    states = {"is_down": "equipment is down", "is_limited": "a limit holds power down"} | sensor_faults(case)
    kept = kept.with_columns(is_limited=pl.col("plateau_kw").is_not_null() | (pl.col("state") != "unconstrained"))
    for name, what in states.items():
        if count := kept[name].sum():
            yield Caveat(f"In {count} of the {kept.height} kept records {what}.", "Leave them out.")
    if rows_during(evidence.findings, case.test).filter(kind="storage").height and not kept["at_inverter"].any():
        yield Caveat(
            "The meter shows power in the dark, so a battery may take or add power in the test.",
            "Name the array's own meter as power, or its inverters alone.",
        )
