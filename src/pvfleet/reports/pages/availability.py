"""Availability over any months, with the working that a contract's parties can check."""

from dataclasses import dataclass

import polars as pl

from pvfleet.reports.layout.document import Grid, fixed, grid, percent
from pvfleet.schemas.tables.performance import contractual_availability

_SUMS = {
    "h": ("sunny_h", "down_h", "excused_h"),
    "kWh": ("expected_kwh", "expected_down_kwh", "expected_excused_kwh"),
}


@dataclass(frozen=True)
class Availability:
    """The period, its downtime and the excused part of that, with the raw and the contractual availability.

    They are by time if `unit` is h, and by expected energy if it is kWh. The availabilities are fractions.
    """

    unit: str
    whole: float
    down: float
    excused: float
    raw: float | None
    contractual: float | None

    @staticmethod
    def of(months: pl.DataFrame, unit: str, is_excluded: bool) -> "Availability":
        """The sums over these rows of `performance`. Raw availability is 1 − down / whole.

        `is_excluded` says whether `contractual_availability` takes excused time out of the period.
        """
        whole, down, excused = map(pl.sum, _SUMS[unit])
        shares = {"raw": 1 - down / whole, "contract": contractual_availability(whole, down, excused, is_excluded)}
        figures = months.select(whole, down, excused, **{name: share.fill_nan(None) for name, share in shares.items()})
        return Availability(unit, *figures.row(0))


def availability_working(periods: dict[str, pl.DataFrame], is_excluded: bool) -> Grid | None:
    """A table of the sums and the arithmetic behind each availability, for each labelled set of `performance` rows."""
    rows = []
    for label, months in periods.items():
        for name, unit in (("by time", "h"), ("by energy", "kWh")):
            if (sums := Availability.of(months, unit, is_excluded)).raw is None:
                continue
            whole, down, excused = (fixed(value, int(unit == "h")) for value in (sums.whole, sums.down, sums.excused))
            working = (
                f"({whole} − {down}) ÷ ({whole} − {excused})"
                if is_excluded
                else f"({whole} − {down} + {excused}) ÷ {whole}"
            )
            figures = (whole, down, excused, percent(sums.raw, 2), working, percent(sums.contractual, 2))
            rows.append((f"{label}, {name} ({unit})", *figures))
    return grid(["Availability", "Period>", "Down>", "Excused>", "Raw>", "Working>", "Contractual>"], rows)
