"""What a verdict means under the contract: damages, rejection, the cure period and retests (Swami et al. 4.8)."""

from dataclasses import replace
from datetime import timedelta

from pvfleet.errors import listed
from pvfleet.methods.capacity.verdict import credited_ratio, with_warnings
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import CapacityRow

_VALID = ("pass", "fail")


def _liquidated_damages(row: CapacityRow, test: CapacityTest) -> float | None:
    """What is due for a failed test, in the contract's currency.

    Damages = min(guarantee − ratio, cap) × price, with guarantee, ratio and cap as fractions. The ratio includes any
    credit for uncertainty. Nothing is due from `damages_below_pct` up. Gives None without a price or a valid test.
    Source: Swami, Sheth and Patel (2024), 4.8.
    """
    terms = test.contract
    if terms.price is None or row.verdict not in _VALID or row.guarantee_pct is None:
        return None
    ratio, guarantee = credited_ratio(row, test), row.guarantee_pct / 100
    if row.verdict == "pass" or ratio >= min((terms.damages_below_pct or 100 * guarantee) / 100, guarantee):
        return 0.0
    return float(min(guarantee - ratio, terms.damages_cap_pct / 100) * terms.price)


def under_contract(rows: list[CapacityRow], plant: Plant) -> list[CapacityRow]:
    """A plant's test results with their `damages`, `rejectable`, `cure_until` and `superseded_by` filled in.

    A test and its retests form a chain, in the order in which they end. The last valid one that the contract allows
    stands. An invalid test changes nothing.
    """
    tests, results = plant.capacity_tests, {row.test: row for row in rows}
    chains: dict[str, list[CapacityRow]] = {}
    for name in sorted(tests.keys() & results.keys(), key=lambda name: (tests[name].bounds[1], name)):
        first = name
        while original := tests[first].retest_of:
            first = original
        chains.setdefault(first, []).append(results[name])
    for chain in chains.values():
        results |= _settled([row for row in chain if row.verdict in _VALID], plant)
    return list(results.values())


def _settled(valid: list[CapacityRow], plant: Plant) -> dict[str, CapacityRow]:
    """The valid tests of one chain, by name, with the contract's terms applied in order.

    Each test replaces the one that stood before it, whose damages then fall to 0. The first failure opens the cure
    period, which all later tests share. A retest that the contract bars keeps its verdict and replaces nothing.
    """
    settled: dict[str, CapacityRow] = {}
    standing: CapacityRow | None = None
    first_failure: CapacityRow | None = None
    retests = 0
    for row in valid:
        test = plant.capacity_tests[row.test]
        if standing:
            retests += bool(first_failure)
            if barred := first_failure and _why_barred(row, retests, first_failure, plant):
                settled[row.test] = with_warnings(
                    row, [f"This retest {barred}, so it does not replace {standing.test}."]
                )
                continue
            row = with_warnings(row, _changed_settings(plant.capacity_tests[standing.test], test, standing.test))
            settled[standing.test] = replace(
                standing,
                superseded_by=row.test,
                damages=standing.damages and 0.0,
                rejectable=standing.rejectable and False,
            )
        limit = test.contract.reject_below_pct
        rejectable = 100 * credited_ratio(row, test) < limit if limit else None
        row = replace(row, damages=_liquidated_damages(row, test), rejectable=rejectable)
        if row.verdict == "fail":
            cure_until = row.last_day + timedelta(days=test.contract.cure_days)
            row = replace(row, cure_until=first_failure.cure_until if first_failure else cure_until)
            first_failure = first_failure or row
        settled[row.test] = standing = row
    return settled


def _changed_settings(before: CapacityTest, retest: CapacityTest, name: str) -> list[str]:
    """A warning if a retest differs from the test that it replaces in a setting that moves the ratio."""
    keys = ["method", "target_kw", "allowances", "by_section", "power_model", "ac_losses_pct"]
    if before.target_kw:
        keys.append("reporting_conditions")
    differ = [key for key in keys if getattr(before, key) != getattr(retest, key)]
    return [f"This retest differs from {name} in {listed(differ, 8)}, which it does not inherit."] if differ else []


def _why_barred(row: CapacityRow, number: int, failed: CapacityRow, plant: Plant) -> str | None:
    """Why the retest with this `number`, counted from 1, cannot replace the failed test. None if it can."""
    most = plant.capacity_tests[failed.test].contract.max_retests
    if failed.cure_until and row.last_day > failed.cure_until:
        return f"ends after the cure period ({failed.cure_until})"
    return f"is beyond the {most} that contract.max_retests allows" if most is not None and number > most else None
