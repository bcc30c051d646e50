"""The sections on washing and the warranty."""

from pvfleet.reports.layout.document import Document, Tables, facts, fixed, money, note, percent

_WARRANTY = {
    "beyond": "The decline is beyond the warranty's line, over the whole of its interval.",
    "within": "The decline is within the warranty's line, over the whole of its interval.",
    "undecided": "The warranty's line lies within the rate's interval, so the data cannot yet tell.",
}


def wash_section(page: Document, tables: Tables) -> None:
    """Adds whether and when a wash pays, from `wash_advice`."""
    row = tables["wash_advice"].row(0, named=True)
    if row["reason"]:
        page.section("Washing", note(row["reason"]))
        return
    later = f"A wash pays from {row['wash_on']}, if no rain comes first." if row["wash_on"] else "A wash does not pay."
    page.section(
        "Washing",
        f"A wash pays now, as of {row['day']}." if row["pays_now"] else later,
        facts(
            {
                "Soiling now costs": f"{money(row['loss_per_day'], row['currency'])} a day, at a ratio of "
                f"{percent(row['soiling_ratio'])}",
                "A wash costs": money(row["cost"], row["currency"]),
                "It earns that in": row["payback_days"] and fixed(row["payback_days"], 0, "days"),
                "Rain cleans the plant every": row["days_between_cleanings"]
                and fixed(row["days_between_cleanings"], 0, "days"),
                "Without rain, wash every": fixed(row["best_interval_days"], 0, "days"),
            }
        ),
    )


def warranty_section(page: Document, tables: Tables) -> None:
    """Adds the measured decline beside what the module warranty allows, from `warranty`."""
    row = tables["warranty"].row(0, named=True)
    if row["verdict"] == "no_rate":
        page.section("Module warranty", note(row["reason"]))
        return
    figures_shown: dict[str, object] = {
        "Measured": f"{fixed(row['rate_pct_per_year'], 2, '%/year')} (95 %: {fixed(row['low95'], 2)} to "
        f"{fixed(row['high95'], 2)})",
        "Allowed over the same years": fixed(row["allowed_pct_per_year"], 2, "%/year"),
    }
    caution = "This is the whole plant's decline. A claim needs measurements on the modules themselves."
    page.section("Module warranty", _WARRANTY[row["verdict"]], facts(figures_shown), note(caution))
