"""`_expectations.yaml`: what the operator expects of the fleet's results."""

import re
from dataclasses import dataclass
from typing import Any

from pydantic import ConfigDict, Field

from pvfleet.schemas.base import Settings

READABLE = "The expectations can be read"
_TEXT_ARGUMENTS = ("column", "column_A", "column_B", "column_list", "regex", "regex_list")


def _typed(value: Any) -> Any:
    """A number or a truth value from its text, since the YAML reader leaves scalars as text."""
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    return {"true": True, "false": False}.get(value, value) if isinstance(value, str) else value


class Expectation(Settings):
    """One expectation of Great Expectations on a table. Any further key is passed to it as an argument."""

    model_config = ConfigDict(extra="allow")

    table: str
    expect: str
    where: str | None = None
    name: str | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            key: value if key in _TEXT_ARGUMENTS else _typed(value) for key, value in (self.model_extra or {}).items()
        }

    @property
    def title(self) -> str:
        return self.name or f"{self.expect}({', '.join(f'{key}={value}' for key, value in self.arguments.items())})"


class Audit(Settings):
    """The whole file. With `defaults`, `DEFAULT_EXPECTATIONS` are checked as well."""

    defaults: bool = True
    expectations: list[Expectation] = Field(default_factory=list)


def _between(
    table: str, column: str, low: float | None, high: float | None, name: str, where: str | None = None
) -> Expectation:
    keys = {"table": table, "column": column, "min_value": low, "max_value": high, "name": name, "where": where}
    return Expectation.model_validate({"expect": "expect_column_values_to_be_between", **keys})


_MEASURED_MONTHS = "period = 'month' AND daylight_coverage > 0.5"
DEFAULT_EXPECTATIONS = (
    Expectation.model_validate(
        {
            "table": "plants",
            "expect": "expect_column_values_to_be_in_set",
            "column": "status",
            "value_set": ["ok"],
            "name": "Every plant was processed",
        }
    ),
    _between("performance", "pr", 0.5, 1.1, "Monthly PR is from 0.5 to 1.1", _MEASURED_MONTHS),
    _between(
        "performance", "availability_energy", 0.8, None, "Monthly availability is at least 80 %", _MEASURED_MONTHS
    ),
    _between(
        "performance",
        "index_all_in",
        None,
        1.3,
        "No day makes over 130 % of its expected energy",
        "period = 'day' AND irradiation_kwh_m2 > 3",
    ),
    _between("performance", "final_yield_h", 0, 320, "Monthly yield is from 0 to 320 hours", _MEASURED_MONTHS),
    _between("capacity_tests", "ratio", 0.8, 1.15, "Capacity ratios are from 0.8 to 1.15"),
    _between("degradation", "rate_pct_per_year", -3, 0.5, "Headline degradation is from -3 to +0.5 %/year", "headline"),
    _between("soiling_summary", "soiling_ratio", 0.85, 1.01, "Mean soiling ratios are from 0.85 to 1.01"),
)


@dataclass(frozen=True)
class Outcome:
    """The result of one expectation. `problem` is None if it is met."""

    table: str
    expectation: str
    problem: str | None
    page: str | None
    """Its page of the Data Docs, relative to the reports' folder."""
