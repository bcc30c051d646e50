"""The terms that a retest takes over from the capacity test that it repeats."""

from typing import Any


def with_inherited_terms(tests: dict[Any, Any]) -> dict[Any, Any]:
    """A copy of the `capacity_tests` block as it was typed, in which each retest has the terms of its original.

    Otherwise a failed retest that states no price would wipe out the damages.
    """
    merged = {name: dict(test) if isinstance(test, dict) else test for name, test in tests.items()}
    by_name = {str(name): test for name, test in merged.items() if isinstance(test, dict)}
    for _ in by_name:  # each pass hands the terms at least one step down a chain of retests
        for test in by_name.values():
            if "retest_of" in test:
                test.update(_inherited(test, by_name.get(str(test["retest_of"]), {})))
    return merged


def _inherited(retest: dict[str, Any], original: dict[str, Any]) -> dict[str, Any]:
    """The keys to add to a retest: `guarantee_pct`, `credit_uncertainty` and each key of `contract` that it lacks.

    A guarantee that the retest states wins, whether it is given as `guarantee_pct` or as `contract.tolerance_pct`.
    """
    retest_contract, original_contract = (test.get("contract", {}) for test in (retest, original))
    terms: dict[str, Any] = {
        key: original[key] for key in ("guarantee_pct", "credit_uncertainty") if key in original.keys() - retest
    }
    if not (isinstance(retest_contract, dict) and isinstance(original_contract, dict)):
        return terms
    if "tolerance_pct" in retest_contract or "guarantee_pct" in retest:
        terms.pop("guarantee_pct", None)
        original_contract = {key: value for key, value in original_contract.items() if key != "tolerance_pct"}
    return terms | ({"contract": original_contract | retest_contract} if original_contract else {})
