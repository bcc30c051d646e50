"""What follows each publish: the audit, and the fleet's page."""

from dataclasses import asdict

import dagster as dg

from pvfleet.assets.fleet import Fleet
from pvfleet.assets.resources import RESOURCE_KEY
from pvfleet.assets.warehouse import fleet_warehouse
from pvfleet.errors import InputError
from pvfleet.readers.audit_file import load_expectations
from pvfleet.reports.layout.render import to_html, with_notice
from pvfleet.reports.layout.stale import marked
from pvfleet.reports.pages.fleet import fleet_page
from pvfleet.storage.atomic import read_json, write_bytes, write_json
from pvfleet.storage.audit import Outcome, audit
from pvfleet.storage.query import records, warehouse_fingerprint
from pvfleet.storage.store import PlantFolder
from pvfleet.storage.views import OVERVIEW

_AUDITED = ("plants", "performance", "capacity_tests", "degradation", "soiling", "other")


def _check_for(table: str) -> str:
    return f"{next((name for name in _AUDITED if table.startswith(name)), 'other')}_expectations"


@dg.asset(
    group_name="fleet",
    deps=[fleet_warehouse],
    kinds={"greatexpectations"},
    check_specs=[
        dg.AssetCheckSpec(
            _check_for(name), asset="fleet_audit", description=f"The expectations on {name} tables are met."
        )
        for name in _AUDITED
    ],
    required_resource_keys={RESOURCE_KEY},
)
def fleet_audit(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
    """Great Expectations on the warehouse: the defaults, and the operator's own in _expectations.yaml."""
    fleet: Fleet = getattr(context.resources, RESOURCE_KEY).fleet
    with fleet.store.lock("warehouse"):
        try:
            outcomes, error = audit(fleet.store, load_expectations(fleet.plants)), None
        except InputError as problem:
            # A mistake in that file must not hold back the fleet's page, which tells of it.
            outcomes, error = [Outcome("other", "The expectations can be read", str(problem), None)], str(problem)
        write_json(fleet.store.audit, {"outcomes": [asdict(outcome) for outcome in outcomes], "error": error})
    unmet = {
        _check_for(name): [
            f"{o.expectation}: {o.problem}" for o in outcomes if o.problem and _check_for(o.table) == _check_for(name)
        ]
        for name in _AUDITED
    }
    return dg.MaterializeResult(
        metadata={
            "expectations": len(outcomes),
            "data docs": dg.MetadataValue.path(fleet.store.reports / "audit/index.html"),
        },
        check_results=[
            dg.AssetCheckResult(
                check_name=check,
                passed=not problems,
                severity=dg.AssetCheckSeverity.WARN,
                description="\n".join(problems) or None,
            )
            for check, problems in unmet.items()
        ],
    )


@dg.asset(
    group_name="fleet", deps=[fleet_warehouse, fleet_audit], kinds={"html"}, required_resource_keys={RESOURCE_KEY}
)
def fleet_report(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
    """The fleet's page: which plants need attention, and why."""
    store = getattr(context.resources, RESOURCE_KEY).fleet.store
    with store.lock("warehouse"):
        plants, (rates,) = records(store, OVERVIEW), records(store, "SELECT * FROM fleet_degradation")
        for plant in plants:
            _set_notice(store.plant(plant["plant"]), plant["stale"], plant["error"])
        write_bytes(store.fleet_page, to_html(fleet_page(plants, rates, read_json(store.audit).get("outcomes", []))))
        write_json(store.published, {"fingerprint": warehouse_fingerprint(store)})
    return dg.MaterializeResult(metadata={"path": dg.MetadataValue.path(store.fleet_page), "plants": len(plants)})


def _set_notice(folder: PlantFolder, stale: bool, error: str | None) -> None:
    reason = error or "The plant's files or settings have changed since. Run pvfleet again."
    with folder.lock():
        for path in folder.reports.glob("*.html"):
            page = path.read_bytes()
            if (wanted := with_notice(page, f"These are earlier results. {reason}" if stale else None)) != page:
                write_bytes(path, wanted)
        for path in (*folder.reports.glob("*.pdf"), *folder.reports.glob("*.xlsx")) if stale else ():
            if (wanted := marked(path.name, content := path.read_bytes())) != content:
                write_bytes(path, wanted)
