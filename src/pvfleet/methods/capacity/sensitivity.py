"""Does the verdict hold? The test is worked out again under other choices that a party could defend."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.capacity import steps
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.variables import with_variables
from pvfleet.methods.capacity.verdict import judged_row, whole_result
from pvfleet.schemas.capacity import CapacityTest, ConditionSettings
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.filters import Filter, Irradiance
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.verdicts import FIGURES, ROBUSTNESS, SENSITIVITY, CapacityRow

_ASTM_BANDS_PCT = (15, 20, 30, 40)
"""An ASTM test is repeated with each of these irradiance bands, in percent either side."""
_IEC_BANDS_PCT = (20,)
"""An IEC test is repeated with this irradiance band, in percent either side (IEC TS 61724-2, 6.5)."""
_PERCENTILES = (50, 60, 70)
"""A test is repeated with its reporting irradiance at each of these percentiles."""
_IRRADIANCE_CHANGES_PCT = (-10, 10)
"""A test with a fixed reporting irradiance is repeated with it changed by each of these, in percent."""
_LOWER_FLOOR_W_M2 = 300
"""A test is repeated with this irradiance floor, in W/m². Without any floor, night would set the reporting
conditions."""
_MAX_SINGLE_DAYS = 31
"""A test with records on up to this many days is repeated without each day. A longer test leaves out each week."""


class _Variant(NamedTuple):
    choice: str
    label: str
    case: Case
    records: pl.DataFrame
    filter_again: bool = False


def _with(case: Case, **changes: Any) -> Case:
    return replace(case, test=case.test.model_copy(update=changes))


def _variants(records: pl.DataFrame, counts: pl.DataFrame, conditions: pl.DataFrame, case: Case) -> Iterator[_Variant]:
    """The test with one choice changed at a time: the band, the conditions, a filter, the model, a day or a sensor."""
    test = case.test
    for pct in _IEC_BANDS_PCT if test.is_iec else _ASTM_BANDS_PCT:
        if test.band != (1 - pct / 100, 1 + pct / 100):
            yield _Variant("band", f"±{pct} %", _with(case, band_pct=pct), records)
    # A target that is stated in kW holds at the contract's conditions only.
    if not test.target_kw:
        for label, settings in _other_conditions(test, conditions["rc_poa"].item()):
            yield _Variant("conditions", label, _with(case, reporting_conditions=settings), records)
    yield from _other_filters(records, counts, case)
    yield from _other_models(records, case)
    yield from _without_each_day(records, case)
    yield from _each_sensor_alone(records, case)


def _other_conditions(test: CapacityTest, irradiance: float) -> Iterator[tuple[str, ConditionSettings]]:
    """Other ways to choose the reporting conditions, each with its label. The test's way is left out."""
    current = test.reporting_conditions
    if current.chosen_method == "fixed":
        for change in _IRRADIANCE_CHANGES_PCT:
            yield f"irradiance {change:+} %", current.model_copy(update={"poa": irradiance * (1 + change / 100)})
    options: dict[str, dict[str, object]] = {"mean": {"method": "mean"}}
    options |= {f"{percentile}th percentile": {"percentile": percentile} for percentile in _PERCENTILES}
    options |= {"balanced": {"method": "balanced"}} if test.band_pct and not test.is_iec else {}
    current_rule = (current.chosen_method, current.percentile, current.source)
    for label, keys in options.items():
        settings = ConditionSettings.model_validate(keys)
        if (settings.chosen_method, settings.percentile, settings.source) != current_rule:
            yield label, settings


def _other_filters(records: pl.DataFrame, counts: pl.DataFrame, case: Case) -> Iterator[_Variant]:
    """The test without each filter that removed records. The irradiance filter gets a lower floor instead."""
    filters = case.test.filter_list
    removable = set(counts.filter(pl.col("removed") > 0)["filter"]) - {"missing", "inverter_status"}
    for name in dict.fromkeys(entry.name for entry in filters if entry.name in removable):
        label, others = f"without {name}", [entry for entry in filters if entry.name != name]
        if name == "irradiance":
            label = f"irradiance from {_LOWER_FLOOR_W_M2} W/m²"
            others = [Filter(irradiance=Irradiance(min=_LOWER_FLOOR_W_M2)), *others]
        yield _Variant("filter", label, _with(case, filters=others, extra_filters=[]), records, filter_again=True)


def _other_models(records: pl.DataFrame, case: Case) -> Iterator[_Variant]:
    """An ASTM test with the wind term kept or dropped, or an IEC test with the other source of module temperature."""
    test = case.test
    if not test.is_iec and not test.regression.custom_terms and records["wind"].count():
        for term in sorted({"keep", "drop"} - {test.wind_term}):
            yield _Variant("model", f"wind term: {term}", _with(case, wind_term=term), records, filter_again=True)
    if test.is_iec and test.power_model.kind == "nameplate" and {"t_module", "t_ambient"} <= case.plant.channels:
        other = "measured" if test.power_model.temperature == "modelled" else "modelled"
        changed = _with(case, power_model=test.power_model.model_copy(update={"temperature": other}))
        yield _Variant("model", f"{other} module temperature", changed, records, filter_again=True)


def _without_each_day(records: pl.DataFrame, case: Case) -> Iterator[_Variant]:
    """The test without each day that has kept records. A long test leaves out each week instead."""
    days = records.filter(pl.col("dropped_by").is_null())["day"].unique().sort()
    span, word = ("1d", "") if len(days) <= _MAX_SINGLE_DAYS else ("1w", "the week of ")
    for day in days.dt.truncate(span).unique(maintain_order=True):
        yield _Variant("day", f"without {word}{day}", case, records.filter(pl.col("day").dt.truncate(span) != day))


def _each_sensor_alone(records: pl.DataFrame, case: Case) -> Iterator[_Variant]:
    """The test with each redundant air sensor alone, and with each pyranometer alone if the plant has no sections."""
    for channel in ("t_ambient",) if case.plant.sections else ("poa", "t_ambient"):
        sensors = sensors_in(records.columns, channel)
        for sensor in sensors if len(sensors) > 1 else ():
            alone = with_variables(records.with_columns(pl.col(sensor).alias(channel)), case)
            yield _Variant("sensor", f"{name_of(sensor)} alone", case, alone.filter(pl.col(channel).is_not_null()))


def _variant_result(
    records: pl.DataFrame, counts: pl.DataFrame, model: pl.DataFrame, budget: pl.DataFrame, case: Case
) -> CapacityRow:
    """The result from filtered records, with the conditions, both sides and the verdict worked out again.

    The uncertainty budget keeps its percentages. Findings are not weighed again.
    """
    conditions = steps.conditions_step(records, model, case)
    measured, target = (
        steps.measured_step(records, counts, conditions, model, case),
        steps.target_step(model, conditions, case),
    )
    capacity = measured.regression["capacity_kw"].item()
    scaled = budget.with_columns(u95_kw=pl.col("u95_pct") / 100 * abs(capacity or 0))
    evidence = Evidence(
        measured.records,
        pl.concat([measured.counts, target.counts]),
        conditions,
        pl.concat([measured.regression, target.regression]),
        scaled,
        frame(FINDINGS),
        case.model_hours(model),
    )
    return judged_row(evidence, case)


def case_variants(
    records: pl.DataFrame,
    counts: pl.DataFrame,
    conditions: pl.DataFrame,
    budget: pl.DataFrame,
    model: pl.DataFrame,
    case: Case,
) -> dict[tuple[str, str], CapacityRow]:
    """One case's result under each variant, by the variant's choice and label.

    `records` and `counts` are those after the filters and before the band. U95 keeps its percentage.
    """
    results = {}
    for choice, label, changed_case, rows, filter_again in _variants(records, counts, conditions, case):
        filtered, filter_counts = steps.refilter(rows, changed_case) if filter_again else (rows, counts)
        results[choice, label] = _variant_result(filtered, filter_counts, model, budget, changed_case)
    return results


def sensitivity(
    result: CapacityRow, plant: Plant, parts: list[tuple[CapacityRow, dict[tuple[str, str], CapacityRow]]]
) -> list[pl.DataFrame]:
    """A test's rows of `capacity_sensitivity`, and the row of `capacity_robustness` that sums them up.

    `parts` has each case's result with its variants. A section that lacks a variant enters with its unchanged result.
    A variant flips the verdict if it turns a pass into a fail, or the reverse. Invalid variants do not count.
    """
    rows = []
    for key in dict.fromkeys(key for _, variants in parts for key in variants):
        other = whole_result(result.test, plant, [], [variants.get(key, unchanged) for unchanged, variants in parts])
        flips = {other.verdict, result.verdict} == {"pass", "fail"}
        rows.append(
            {
                "test": result.test,
                "choice": key[0],
                "variant": key[1],
                **{name: getattr(other, name) for name in FIGURES},
                "flips": flips,
            }
        )
    valid = [row for row in rows if row["verdict"] in ("pass", "fail")]
    if not valid:
        return [frame(SENSITIVITY, rows), frame(ROBUSTNESS)]
    flipping = [f"{row['choice']}: {row['variant']}" for row in valid if row["flips"]]
    ratios = [row["ratio"] for row in valid]
    span = f"The ratio ranges from {100 * min(ratios):.2f} to {100 * max(ratios):.2f} %."
    if flipping:
        other_verdict = "fail" if result.verdict == "pass" else "pass"
        statement = (
            f"The verdict would flip to {other_verdict} under {len(flipping)} of {len(valid)} other choices "
            f"({listed(flipping, 4)}). {span}"
        )
    else:
        statement = f"The verdict holds under all {len(valid)} other choices that give a valid test. {span}"
    summary = {
        "test": result.test,
        "holds": not flipping,
        "lowest_ratio": min(ratios),
        "highest_ratio": max(ratios),
        "statement": statement,
    }
    return [frame(SENSITIVITY, rows), frame(ROBUSTNESS, [summary])]
