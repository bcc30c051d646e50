"""The stored results of one test, as its documents read them."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import rows_as
from pvfleet.schemas.tables.verdicts import CapacityRow
from pvfleet.schemas.zones import rules, zone_name

METHODS = {
    "astm_e2848": "ASTM E2848",
    "iec_61724_2": "IEC TS 61724-2",
    "power_performance_index": "Power performance index",
}
Tables = Mapping[str, pl.DataFrame]


@dataclass(frozen=True)
class Part:
    """The whole test, or one section of it."""

    name: str
    plant: Plant
    test: CapacityTest
    sensors: list[str]
    loss_factor: float | None
    """The share of the nameplate that the stated losses leave, for the power model of an IEC test."""
    unstated: list[str]
    """The reporting conditions that the result depends on and the plant file leaves to the test's weather."""
    tables: Tables

    def rows(self, table: str, **where: str) -> pl.DataFrame:
        return self.tables[table].filter(test=self.name, **where)

    @property
    def result(self) -> CapacityRow:
        return rows_as(CapacityRow, self.rows("capacity_tests"))[0]


@dataclass(frozen=True)
class Results:
    """A capacity test with its parts: one for each section with `by_section`, and otherwise one."""

    title: str
    name: str
    plant: Plant
    parts: list[Part]
    tables: Tables
    unused: list[str]
    """A sentence for each setting that has no effect."""

    @property
    def test(self) -> CapacityTest:
        return self.plant.capacity_tests[self.name]

    def rows(self, table: str) -> pl.DataFrame:
        return self.tables[table].filter(test=self.name)

    @property
    def result(self) -> CapacityRow:
        return rows_as(CapacityRow, self.rows("capacity_tests"))[0]

    @property
    def subtitle(self) -> str:
        return (
            f"{self.name} · {METHODS[self.test.method]} · {self.test.start} to {self.test.end}, "
            f"{zone_name(self.plant.site.zone)} · {self.issue}"
        )

    @property
    def issue(self) -> str:
        """The revision and its date, from `documentation` or else from the result's history."""
        notes, stored = self.test.documentation, self.rows("revisions").row(0, named=True)
        day = notes.date or stored["recorded_at"].astimezone(rules(self.plant.site.zone))
        return f"revision {stored['version'] if notes.revision is None else notes.revision} of {day:%Y-%m-%d}"

    def heading(self, text: str, part: Part) -> str:
        """A heading, with the section's name if the test is by section."""
        return f"{text}: {part.name.removeprefix(self.name + '/')}" if self.test.by_section else text
