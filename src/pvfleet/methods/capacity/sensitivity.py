"""Does the verdict hold? The test is worked out again under other choices that a party could defend."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.capacity import steps
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.variables import with_variables
from pvfleet.methods.capacity.verdict import figures, whole_result
from pvfleet.schemas.capacity import CapacityTest, ConditionSettings
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.filters import Filter, Irradiance
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.verdicts import FIGURES, ROBUSTNESS, SENSITIVITY, CapacityRow

_MOST_DAYS = 31  # a longer test leaves out a week at a time
Variant = tuple[str, str, Case, pl.DataFrame, bool]  # choice, label, case, records, whether to filter them again


def _with(case: Case, **changes: Any) -> Case:
    return replace(case, test=case.test.model_copy(update=changes))


def _variants(records: pl.DataFrame, counts: pl.DataFrame, conditions: pl.DataFrame, case: Case) -> Iterator[Variant]:
    test = case.test
    for pct in (15, 20, 30, 40) if not test.is_iec else (20,):
        if test.band != (1 - pct / 100, 1 + pct / 100):
            yield "band", f"±{pct} %", _with(case, band_pct=pct), records, False
    # A target that is stated in kW holds at its own conditions only.
    if not test.target_kw:
        for label, settings in _other_conditions(test, conditions["rc_poa"].item()):
            yield "conditions", label, _with(case, reporting_conditions=settings), records, False
    yield from _other_filters(records, counts, case)
    if not test.is_iec and not test.regression.own_terms and records["wind"].count():
        for term in sorted({"keep", "drop"} - {test.wind_term}):
            yield "model", f"wind term: {term}", _with(case, wind_term=term), records, True
    if test.is_iec and test.power_model.kind == "nameplate" and {"t_module", "t_ambient"} <= case.plant.channels:
        other = "measured" if test.power_model.temperature == "modelled" else "modelled"
        yield (
            "model",
            f"{other} module temperature",
            _with(case, power_model=test.power_model.model_copy(update={"temperature": other})),
            records,
            True,
        )
    days = records.filter(pl.col("dropped_by").is_null())["day"].unique().sort()
    span, word = ("1d", "") if len(days) <= _MOST_DAYS else ("1w", "the week of ")
    for day in days.dt.truncate(span).unique(maintain_order=True):
        yield "day", f"without {word}{day}", case, records.filter(pl.col("day").dt.truncate(span) != day), False
    for channel in ("t_ambient",) if case.plant.sections else ("poa", "t_ambient"):
        sensors = sensors_in(records.columns, channel)
        for sensor in sensors if len(sensors) > 1 else ():
            alone = with_variables(records.with_columns(pl.col(sensor).alias(channel)), case)
            yield "sensor", f"{name_of(sensor)} alone", case, alone.filter(pl.col(channel).is_not_null()), False


def _other_conditions(test: CapacityTest, irradiance: float) -> Iterator[tuple[str, ConditionSettings]]:
    given = test.reporting_conditions
    if given.chosen_method == "fixed":
        for change in (-10, 10):
            yield f"irradiance {change:+} %", given.model_copy(update={"poa": irradiance * (1 + change / 100)})
    options = {
        "mean": {"method": "mean"},
        "50th percentile": {"percentile": 50},
        "60th percentile": {"percentile": 60},
        "70th percentile": {"percentile": 70},
    }
    options |= {"balanced": {"method": "balanced"}} if test.band_pct and not test.is_iec else {}
    for label, keys in options.items():
        settings = ConditionSettings.model_validate(keys)
        if (settings.chosen_method, settings.percentile, settings.source) != (
            given.chosen_method,
            given.percentile,
            given.source,
        ):
            yield label, settings


def _other_filters(records: pl.DataFrame, counts: pl.DataFrame, case: Case) -> Iterator[Variant]:
    filters = case.test.filter_list
    removing = set(counts.filter(pl.col("removed") > 0)["filter"])
    for name in dict.fromkeys(
        entry.name for entry in filters if entry.name in removing - {"missing", "inverter_status"}
    ):
        # Without any floor, night would set the reporting conditions.
        rest = [Filter(irradiance=Irradiance(min=300))] * (name == "irradiance") + [
            entry for entry in filters if entry.name != name
        ]
        yield (
            "filter",
            "irradiance from 300 W/m²" if name == "irradiance" else f"without {name}",
            _with(case, filters=rest, extra_filters=[]),
            records,
            True,
        )


def _again(
    records: pl.DataFrame, counts: pl.DataFrame, model: pl.DataFrame, budget: pl.DataFrame, case: Case
) -> CapacityRow:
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
        case.own_model(model),
    )
    return figures(evidence, case)


def case_variants(
    records: pl.DataFrame,
    counts: pl.DataFrame,
    conditions: pl.DataFrame,
    budget: pl.DataFrame,
    model: pl.DataFrame,
    case: Case,
) -> dict[tuple[str, str], CapacityRow]:
    """`records` and `counts` are those from before the band. U95 keeps its percentage."""
    results = {}
    for choice, label, other, rows, filter_again in _variants(records, counts, conditions, case):
        own, own_counts = steps.refilter(rows, other) if filter_again else (rows, counts)
        results[choice, label] = _again(own, own_counts, model, budget, other)
    return results


def sensitivity(
    result: CapacityRow, plant: Plant, parts: list[tuple[CapacityRow, dict[tuple[str, str], CapacityRow]]]
) -> list[pl.DataFrame]:
    """The variants and the statement. `parts` holds each case's own result with its variants."""
    rows = []
    for key in dict.fromkeys(key for _, variants in parts for key in variants):
        other = whole_result(result.test, plant, [], [variants.get(key, own) for own, variants in parts])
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
    flipping, ratios = (
        [f"{row['choice']}: {row['variant']}" for row in valid if row["flips"]],
        [row["ratio"] for row in valid],
    )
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
