"""The test report (IEC TS 61724-2, clause 8; Bahrain guidelines 7.9), verdict first."""

import json

import polars as pl

from pvfleet.reports.capacity import description
from pvfleet.reports.capacity.dataset import METHODS, Results
from pvfleet.reports.capacity.workings import add_workings
from pvfleet.reports.layout.document import (
    TONES,
    Banner,
    Cell,
    Document,
    Grid,
    Text,
    Tiles,
    bullets,
    facts,
    fixed,
    grid,
    note,
    percent,
    verdict,
)
from pvfleet.reports.layout.render import file_stem
from pvfleet.schemas.tables.base import rows_as
from pvfleet.schemas.tables.verdicts import Origin, Progress


def report_document(results: Results) -> Document:
    """The report: the verdict, each part's workings, the variants, the terms, the inputs and the signatures."""
    stem = file_stem(results.name)
    links = [
        Cell("← Plant", link="index.html"),
        *(
            Cell(label, link=file)
            for label, file in (
                ("PDF", f"test-{stem}.pdf"),
                ("Workbook", f"test-{stem}.xlsx"),
                ("Plan", f"plan-{stem}.html"),
            )
        ),
    ]
    page = Document(f"Capacity test report: {results.title}", results.subtitle, links)
    _verdict(page, results)
    for part in results.parts:
        add_workings(page, results, part)
    page.section("Does the verdict hold?", _sensitivity(results))
    _exclusions(page, results)
    _ac_losses(page, results)
    page.section("Contract", facts(description.contract_facts(results)))
    page.section("Site, system and parties", description.site_and_parties(results))
    page.section(
        f"Instruments, {results.plant.monitoring.class_label}",
        description.instruments(results.plant, results.tables["sensors"]["sensor"].to_list()),
    )
    for part in results.parts:
        page.section(results.heading("Procedure", part), description.procedure(part))
    (origin,) = rows_as(Origin, results.rows("capacity_provenance"))
    files = list(json.loads(origin.input_files).items())
    remark = (
        f"Computed by {origin.software}, which claims no certified conformance. test-{stem}.xlsx holds every "
        "record, with formulas that recompute the result."
    )
    page.section("Inputs", note(remark), grid(["File", "SHA-256"], files))
    page.section("Signatures", description.signatures(results))
    return page


def _verdict(page: Document, results: Results) -> None:
    """Adds the verdict, its figures and its remarks, and the results of sections and of tests on the same days."""
    row, terms = results.result, results.test.contract
    credit = ", with U95 credited" if results.test.credit_uncertainty else ""
    reached = (
        f"The plant reached {percent(row.ratio, 2)} of its target. The guarantee is "
        f"{fixed(row.guarantee_pct, 1, '%')}{credit}."
    )
    page.add(Banner(row.verdict.replace("_", " ").upper(), row.reason or reached, TONES.get(row.verdict, "quiet")))
    guaranteed_kw = row.target_kw and row.guarantee_pct and row.target_kw * row.guarantee_pct / 100
    tiles = [
        ("Measured capacity", fixed(row.measured_kw, 1, "kW"), f"{row.points:,} records"),
        ("Target", fixed(row.target_kw, 1, "kW"), f"guaranteed: {fixed(guaranteed_kw, 1, 'kW')}"),
        ("Ratio", percent(row.ratio, 2), "measured over target"),
        ("Uncertainty, U95", fixed(row.u95_kw, 1, "kW"), f"{fixed(row.u95_pct, 2, '%')} of the measured"),
    ]
    robustness = results.rows("capacity_robustness").select("statement", "holds").rows()
    is_close = row.verdict in ("pass", "fail") and abs((row.measured_kw or 0) - (guaranteed_kw or 0)) < (
        row.u95_kw or 0
    )
    progress = [
        f"{state.test} is under way: {state.valid_points} of {state.points_needed} points after "
        f"{state.days_with_data} day(s)."
        + (f" About {state.more_days} more day(s) are needed." if state.more_days else "")
        + (f" The {state.costliest_filter} filter costs the most." if state.costliest_filter else "")
        for part in results.parts
        for state in rows_as(Progress, part.rows("test_progress"))
        if state.under_way
    ]
    remarks = [
        *(Cell(statement, "" if holds else "warn") for statement, holds in robustness),
        row.warnings and Cell(row.warnings, "warn"),
        is_close and "The measured capacity is within U95 of the guaranteed one.",
        row.superseded_by and f"The retest {row.superseded_by} stands in place of this test.",
        row.damages and f"Liquidated damages: {fixed(row.damages, 2, terms.currency)}.",
        row.rejectable
        and Cell(f"The ratio is below {terms.reject_below_pct:g} %, so the plant may be rejected.", "bad"),
        row.cure_until and not row.superseded_by and f"A retest may end up to {row.cure_until}.",
        *progress,
    ]
    page.add(Tiles(tiles), bullets(list(filter(None, remarks))))
    tests = results.tables["capacity_tests"]
    overlapping = tests.filter(
        pl.col("part_of").is_null(), pl.col("first_day") <= row.last_day, pl.col("last_day") >= row.first_day
    )
    page.section("Sections", _side_by_side(tests.filter(part_of=results.name)))
    page.section("Tests of the same days, side by side", _side_by_side(overlapping) if overlapping.height > 1 else None)


def _side_by_side(tests: pl.DataFrame) -> Grid | None:
    rows = [
        (
            row["test"],
            METHODS[row["method"]],
            fixed(row["rc_poa"], 0),
            fixed(row["rc_t_ambient"]),
            fixed(row["measured_kw"]),
            fixed(row["target_kw"]),
            percent(row["ratio"], 2),
            fixed(row["u95_pct"], 2, "%"),
            verdict(row["verdict"]),
        )
        for row in tests.iter_rows(named=True)
    ]
    return grid(["Test", "Method", "W/m²>", "°C>", "kW>", "Target kW>", "Ratio>", "U95>", "Verdict"], rows)


def _sensitivity(results: Results) -> Grid | None:
    """The result under each other choice, with the ratio's change in percentage points."""
    variants, base_ratio = results.rows("capacity_sensitivity"), results.result.ratio
    # Days are many and alike, so only the extremes and those that flip the verdict are listed.
    outcome = pl.coalesce("ratio", "measured_kw")
    shown = variants.filter(
        (pl.col("choice") != "day")
        | pl.col("flips")
        | outcome.is_in(pl.concat_list(outcome.min(), outcome.max())).over("choice")
    )
    rows = [
        (
            row["choice"],
            row["variant"].replace("_", " ") if row["choice"] == "filter" else row["variant"],
            f"{row['points']:,}",
            fixed(row["measured_kw"]),
            percent(row["ratio"], 2),
            fixed(base_ratio and row["ratio"] and 100 * (row["ratio"] - base_ratio), 2, signed=True),
            Cell(f"{row['verdict']} (flips)", "warn") if row["flips"] else row["verdict"].replace("_", " "),
        )
        for row in shown.iter_rows(named=True)
    ]
    if hidden := variants.height - shown.height:
        rows.append(("day", f"{hidden} other days lie between these", "", "", "", "", ""))
    return grid(
        ["Choice", "Variant", "Records>", "kW>", "Ratio>", "Change>", "Verdict"],
        sorted(rows, key=lambda row: row[0] == "day"),
    )


def _exclusions(page: Document, results: Results) -> None:
    """Adds what the parties excluded, the stated deviations, and the findings that touch the test's days."""
    counts = pl.concat(part.rows("filter_counts") for part in results.parts).filter(
        pl.col("filter").is_in(["exclude", "expression", "time_of_day"])
    )
    first, last = (bound.date() for bound in results.test.bounds)
    findings = results.tables["findings"].filter(pl.col("first_day") <= last, pl.col("last_day") >= first)
    warned = [
        f"{part.name}: {part.result.warnings}"
        for part in results.parts
        if results.test.by_section and part.result.warnings
    ]
    items = [
        *(
            f"Excluded, {removed} record(s): {detail}"
            for detail, removed in counts.select("detail", "removed").iter_rows()
        ),
        *(f"Deviation: {text}" for text in results.test.documentation.deviations),
        *(Cell(text, "warn") for text in warned),
        *(f"Finding: {text}" for text in findings["message"]),
    ]
    page.section("Exclusions, deviations and findings", bullets(items) or Text("None."))


def _ac_losses(page: Document, results: Results) -> None:
    for test in results.tables["ac_loss_tests"].iter_rows(named=True):
        days = [
            (day, fixed(inverters), fixed(meter), percent(loss, 2), reason or "valid")
            for day, inverters, meter, loss, reason in results.tables["ac_loss_days"].iter_rows()
        ]
        summary = (
            f"{test['verdict'].upper()}: {percent(test['loss'], 2)} over {test['valid_days']} valid day(s), against a "
            f"limit of {percent(test['limit'])}. {test['reason'] or ''}"
        )
        page.section(
            "AC losses",
            Text(summary, TONES[test["verdict"]]),
            grid(["Day", "Inverters kWh>", "Meter kWh>", "Loss>", "State"], days),
        )
