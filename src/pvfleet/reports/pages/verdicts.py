"""The sections of a plant's page that give verdicts."""

from pvfleet.reports.capacity.dataset import METHODS
from pvfleet.reports.layout.document import (
    Document,
    Tables,
    fixed,
    grid,
    percent,
    verdict,
)


def capacity_tests_section(page: Document, tables: Tables) -> None:
    tests = [
        (
            row["test"],
            METHODS[row["method"]],
            f"{row['first_day']} to {row['last_day']}",
            fixed(row["measured_kw"]),
            percent(row["ratio"], 2),
            verdict(row["verdict"]),
            row["reason"],
        )
        for row in tables["capacity_tests"].iter_rows(named=True)
    ]
    page.section(
        "Capacity tests", grid(["Test", "Method", "Days", "Measured kW>", "Ratio>", "Verdict", "Reason"], tests)
    )


def ac_losses_section(page: Document, tables: Tables) -> None:
    losses = [
        (percent(loss, 2), percent(limit), days, verdict(word), reason)
        for days, loss, limit, word, reason in tables["ac_loss_tests"].iter_rows()
    ]
    page.section("AC losses", grid(["Loss>", "Limit>", "Valid days>", "Verdict", "Reason"], losses))


def guarantees_section(page: Document, tables: Tables) -> None:
    guarantees = [
        (
            row["guarantee"],
            row["metric"],
            f"{row['first_day']} to {row['last_day']}",
            *(percent(row[c], 2) if row["required"] < 2 else fixed(row[c], 0) for c in ("value", "required")),
            verdict(row["verdict"]),
            " ".join(filter(None, (row["reason"], row["warnings"]))),
        )
        for row in tables["guarantees"].iter_rows(named=True)
    ]
    page.section(
        "Guarantees", grid(["Guarantee", "On", "Days", "Reached>", "Required>", "Verdict", "Remarks"], guarantees)
    )
