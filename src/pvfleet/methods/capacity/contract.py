"""What a verdict means under the contract: damages, the cure period and retests (Swami et al. 4.8)."""

from datetime import timedelta

from pvfleet.methods.capacity.verdict import Row, credited_ratio
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant


def liquidated_damages(row: Row, test: CapacityTest) -> float | None:
    """(guarantee − ratio) × price, due only below the threshold, and at most the cap."""
    terms = test.contract
    if terms.price is None or row["verdict"] not in ("pass", "fail"):
        return None
    ratio, guarantee = credited_ratio(row, test), row["guarantee_pct"] / 100
    if row["verdict"] == "pass" or ratio >= (terms.damages_below_pct or row["guarantee_pct"]) / 100:
        return 0.0
    return float(min(guarantee - ratio, terms.damages_cap_pct / 100) * terms.price)


def under_contract(rows: list[Row], plant: Plant) -> list[Row]:
    """A valid retest that ends within the cure period stands in place of the failed test. Retests share that period."""
    tests = plant.capacity_tests
    results = {row["test"]: dict(row) for row in rows}
    for name in sorted(tests.keys() & results.keys(), key=lambda name: tests[name].bounds[1]):
        row, test = results[name], tests[name]
        row["damages"] = liquidated_damages(row, test)
        deadline = row["last_day"] + timedelta(days=test.contract.cure_days)
        original = results.get(test.retest_of or "")
        if original and original.get("cure_until"):
            deadline = original["cure_until"]
            if row["last_day"] > deadline:
                late = f"This retest ends after the cure period ({deadline}), so it does not replace {test.retest_of}."
                row["warnings"], row["damages"] = " ".join(filter(None, [row["warnings"], late])), None
            elif row["verdict"] in ("pass", "fail"):
                while original.get("superseded_by"):
                    original = results[original["superseded_by"]]
                original["superseded_by"], original["damages"] = name, original["damages"] and 0.0
        row["cure_until"] = deadline if row["verdict"] == "fail" else None
    return list(results.values())
