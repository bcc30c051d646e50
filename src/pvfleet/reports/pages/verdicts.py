"""The sections of a plant's page that give verdicts."""

from typing import Any

from pvfleet.reports.capacity.dataset import METHODS
from pvfleet.reports.guarantees.energy_test import INDICES, energy_test_stem
from pvfleet.reports.guarantees.statement import outlook, statement_stem
from pvfleet.reports.layout.document import (
    Cell,
    Document,
    Tables,
    fixed,
    grid,
    money,
    percent,
    verdict,
)

_RATIOS_ARE_BELOW = 2  # a guarantee's threshold from here up is an energy or a yield


def reached_and_required(guarantee: dict[str, Any]) -> list[str]:
    """The value and the threshold of a row of `guarantees`: a ratio in percent, and an amount as a whole number."""
    is_ratio = guarantee["required"] < _RATIOS_ARE_BELOW
    return [percent(guarantee[name], 2) if is_ratio else fixed(guarantee[name], 0) for name in ("value", "required")]


def capacity_tests_section(page: Document, tables: Tables) -> None:
    """Adds the result of each capacity test."""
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
    """Adds the result of the AC loss test."""
    losses = [
        (percent(loss, 2), percent(limit), days, verdict(word), reason)
        for days, loss, limit, word, reason in tables["ac_loss_tests"].iter_rows()
    ]
    page.section("AC losses", grid(["Loss>", "Limit>", "Valid days>", "Verdict", "Reason"], losses))


def guarantees_section(page: Document, tables: Tables) -> None:
    """Adds each period of each guarantee, with a link to its statement if it has one."""
    rows, files = tables["guarantees"], set(tables["reports"]["file"])
    has_money = bool(rows["damages"].count() or rows["bonus"].count())
    guarantees = [
        (
            Cell(row["guarantee"], below=[Cell(row["metric"])]),
            Cell(
                f"{row['first_day']} to {row['last_day']}",
                link=name if (name := f"{statement_stem(row)}.html") in files else "",
            ),
            *reached_and_required(row),
            *(money(row[column], row["currency"] or "") for column in ("damages", "bonus") if has_money),
            Cell("under way", "quiet") if row["under_way"] else verdict(row["verdict"]),
            " ".join(filter(None, (outlook(row) or row["reason"], row["provisional"], row["warnings"]))),
        )
        for row in rows.iter_rows(named=True)
    ]
    titles = ["Guarantee", "Days", "Reached>", "Required>", *["Damages>", "Bonus>"] * has_money, "Verdict", "Remarks"]
    page.section("Guarantees", grid(titles, guarantees))


def energy_tests_section(page: Document, tables: Tables) -> None:
    """Adds the result of each energy test, with a link to its report."""
    tests = [
        (
            Cell(row["test"], link=f"{energy_test_stem(row['test'])}.html"),
            f"{row['first_day']} to {row['last_day']}",
            INDICES[row["judged_on"]],
            *(percent(row[column], 2) for column in ("value", "required")),
            verdict(row["verdict"]),
            row["reason"],
        )
        for row in tables["energy_tests"].iter_rows(named=True)
    ]
    page.section("Energy tests", grid(["Test", "Days", "Index", "Reached>", "Required>", "Verdict", "Reason"], tests))
