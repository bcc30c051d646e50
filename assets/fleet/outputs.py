"""What follows each publish: the audit, the fleet's page and the alerts."""

from dataclasses import asdict
from datetime import date

import dagster as dg

from pvfleet.assets.engine.definition import KeyOf, warning
from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.resources import FOLDERS_KEY, LAKE_KEY
from pvfleet.assets.fleet.alerting import deliver
from pvfleet.assets.fleet.monthly import latest_month, write_fleet_month
from pvfleet.assets.fleet.notices import set_notices
from pvfleet.errors import InputError
from pvfleet.readers.audit_file import DEFAULTS, load_expectations
from pvfleet.reports.layout.document import Cell
from pvfleet.reports.layout.render import chart_library, to_html
from pvfleet.reports.pages.fleet import Overview, fleet_page
from pvfleet.schemas.audit import READABLE, Outcome
from pvfleet.schemas.tables.base import rows_as
from pvfleet.storage.atomic import read_json, write_bytes, write_document, write_json
from pvfleet.storage.audit import audit
from pvfleet.storage.fingerprints import package_version
from pvfleet.storage.query import connect, table_of, warehouse_fingerprint
from pvfleet.storage.store import Store
from pvfleet.storage.views import MONTHS, OVERVIEW

_AUDITED = ("plants", "performance", "capacity_tests", "degradation", "soiling", "other")


def _check_for(table: str) -> str:
    return f"{next((name for name in _AUDITED if table.startswith(name)), 'other')}_expectations"


def output_assets(key_of: KeyOf) -> list[dg.AssetsDefinition]:
    warehouse, audited = key_of("fleet_warehouse"), key_of("fleet_audit")

    @dg.asset(
        key=audited,
        group_name="fleet",
        deps=[warehouse],
        kinds={"greatexpectations"},
        code_version=package_version(),
        check_specs=[
            dg.AssetCheckSpec(
                _check_for(name), asset=audited, description=f"The expectations on {name} tables are met."
            )
            for name in _AUDITED
        ],
        io_manager_key=LAKE_KEY,
        required_resource_keys={FOLDERS_KEY},
    )
    def fleet_audit(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
        """Great Expectations on the warehouse: the defaults, and the operator's own in _expectations.yaml."""
        return _audit(getattr(context.resources, FOLDERS_KEY).fleet(()))

    @dg.asset(
        key=key_of("fleet_report"),
        group_name="fleet",
        deps=[warehouse, audited],
        kinds={"html"},
        code_version=package_version(),
        io_manager_key=LAKE_KEY,
        required_resource_keys={FOLDERS_KEY},
    )
    def fleet_report(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
        """The fleet's page, which opens with the work list, and its report on the latest closed month."""
        return _report(getattr(context.resources, FOLDERS_KEY).fleet(()).store)

    @dg.asset(
        key=(alerts := key_of("fleet_alerts")),
        group_name="fleet",
        deps=[warehouse],
        code_version=package_version(),
        check_specs=[dg.AssetCheckSpec("alerts_are_delivered", asset=alerts, description="Every digest has gone out.")],
        io_manager_key=LAKE_KEY,
        required_resource_keys={FOLDERS_KEY},
    )
    def fleet_alerts(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
        """One digest for each destination in _alerts.yaml, of what has come, changed or cleared."""
        sent, problems = deliver(getattr(context.resources, FOLDERS_KEY).fleet(()))
        checks = [warning("alerts_are_delivered", "\n".join(problems))]
        return dg.MaterializeResult(metadata={"digests sent": sent}, check_results=checks)

    return [fleet_audit, fleet_report, fleet_alerts]


def _audit(fleet: Fleet) -> dg.MaterializeResult[None]:
    with fleet.store.lock("warehouse"):
        try:
            expectations, unread = load_expectations(fleet.plants), []
        except InputError as problem:
            # A mistake in that file must not hold back the defaults or the fleet's page, which tells of it.
            expectations, unread = DEFAULTS, [f"{problem} Only the default expectations were checked."]
        outcomes, mistakes = audit(fleet.store, expectations)
        outcomes += [Outcome("other", READABLE, mistake, None) for mistake in unread + mistakes]
        error = "\n".join(unread + mistakes) or None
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
        check_results=[warning(check, "\n".join(problems)) for check, problems in unmet.items()],
    )


def _report(store: Store) -> dg.MaterializeResult[None]:
    with store.lock("warehouse"), connect(store):
        plants = rows_as(Overview, table_of(store, OVERVIEW))
        links = []
        if month := latest_month(store):
            page = write_fleet_month(store, month)
            links = [Cell(f"Monthly report: {month:%B %Y}", link=page.name), Cell("PDF", link=f"{page.stem}.pdf")]
        library, content = store.reports / "plotly.min.js", chart_library()
        if not library.exists() or library.stat().st_size != len(content):
            write_bytes(library, content)
        outcomes = [Outcome(**outcome) for outcome in read_json(store.audit).get("outcomes", [])]
        months, groups = table_of(store, MONTHS), table_of(store, "FROM degradation_by_group")
        tasks = table_of(store, "FROM work_list")
        overview = fleet_page(plants, outcomes, months, groups, tasks, date.today(), links)
        write_document(store.fleet_page, to_html(overview))
        set_notices(store)
        write_json(store.published, {"fingerprint": warehouse_fingerprint(store)})
    return dg.MaterializeResult(metadata={"path": dg.MetadataValue.path(store.fleet_page), "plants": len(plants)})
