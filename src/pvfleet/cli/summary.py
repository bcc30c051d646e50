"""What a run ends with: findings, reasons, and the table of plants and verdicts."""

from collections import Counter
from itertools import groupby
from typing import Any

from pvfleet.cli.console import plain, print_table, say
from pvfleet.errors import listed
from pvfleet.schemas.audit import READABLE
from pvfleet.storage.atomic import read_json
from pvfleet.storage.query import query
from pvfleet.storage.store import Store
from pvfleet.storage.views import GUARANTEE_IN_WORDS

_MOST_ROWS = 50
_STATUS, _VERDICT = 1, 8  # places in a row of the table of plants
_FINDINGS_PER_PLANT = 4
_PLANTS_WITH_FINDINGS = 12
_STYLES = {"pass": "green", "fail": "red", "invalid": "yellow"}
_CHOSEN = "plant IN (SELECT unnest(?))"


def print_summary(store: Store, plant_ids: list[str]) -> list[str]:
    """Returns the errors of the plants that failed."""
    _print_findings(store, plant_ids)
    _print_reasons(store, plant_ids)
    rows = query(
        store,
        f"""
        SELECT plant, status, stale, pr, test, ratio, u95_kw / target_kw, measured_kw, verdict,
            rate_pct_per_year, printf('%+.2f to %+.2f', low95, high95), error
        FROM plants LEFT JOIN (SELECT plant, pr FROM plant_ranking) USING (plant) LEFT JOIN capacity_tests USING (plant)
        LEFT JOIN (SELECT plant, rate_pct_per_year, low95, high95 FROM degradation WHERE headline) USING (plant)
        WHERE {_CHOSEN} ORDER BY plant, test
        """,
        [plant_ids],
    )[1]
    if len(plant_ids) <= _MOST_ROWS:
        _print_plants(rows)
    else:
        _print_large_fleet(rows)
    _, [(count,)] = query(store, f"SELECT count(*) FROM work_list WHERE {_CHOSEN} AND kind <> 'failed'", [plant_ids])
    if count:
        say(f"\nThe work list has {count} row(s). It is at the top of the fleet's page.")
    say(f"\nResults: {store.database}\nReports: {store.fleet_page}")
    audit = read_json(store.audit)
    unmet = [outcome["expectation"] for outcome in audit.get("outcomes", []) if outcome["problem"]]
    if unmet := [name for name in unmet if name != READABLE]:
        say(f"Expectations not met: {listed(unmet)}.", "yellow")
    return list(dict.fromkeys(filter(None, [*(row[-1] for row in rows), audit.get("error")])))


def _print_large_fleet(rows: list[tuple[Any, ...]]) -> None:
    troubled = [row for row in rows if row[_STATUS] != "ok" or row[_VERDICT] in ("fail", "invalid")]
    if troubled:
        _print_plants(troubled[:_MOST_ROWS])
    statuses = Counter(status for _, status in {(row[0], row[_STATUS]) for row in rows})
    verdicts = Counter(row[_VERDICT] for row in rows if row[_VERDICT])
    say("")
    for subject, counts in (("Plants", statuses), ("Capacity tests", verdicts)):
        if counts:
            say(f"{subject}: {', '.join(f'{count:,} {name}' for name, count in sorted(counts.items()))}.")
    say("The fleet's page lists them all.")


def _print_plants(rows: list[tuple[Any, ...]]) -> None:
    say("")
    print_table(
        ["Plant", "Status", "PR, last 12 months", "%/year", "Test", "kW", "Ratio ± U95", "Verdict"],
        (
            (
                plant,
                plain(status + (", stale" if stale and (pr or test) else ""), "red" if error else ""),
                "" if pr is None else f"{pr:.3f}",
                "" if rate is None else f"{rate:+.2f} ({interval})",
                test,
                "" if measured is None else f"{measured:,.1f}",
                "" if ratio is None else f"{100 * ratio:.2f} ± {100 * abs(u95 or 0):.1f} %",
                plain(verdict, _STYLES.get(verdict, "")),
            )
            for plant, status, stale, pr, test, ratio, u95, measured, verdict, rate, interval, error in rows
        ),
        numeric=["PR, last 12 months", "%/year", "kW", "Ratio ± U95"],
    )


def _print_findings(store: Store, plant_ids: list[str]) -> None:
    """The worst of each kind first, and each channel's wrong unit, so that a run of gaps cannot hide those."""
    rows = query(
        store,
        f"""
        SELECT plant, kind, message, row_number() OVER (
            PARTITION BY plant, kind, if(kind = 'implausible_unit', channel, '')
            ORDER BY lost_kwh DESC NULLS LAST, last_day - first_day DESC NULLS LAST, f.rowid
        ) AS nth
        FROM findings f
        LEFT JOIN (SELECT plant, id AS event_id, max(lost_kwh) AS lost_kwh FROM events GROUP BY ALL)
            USING (plant, event_id)
        WHERE {_CHOSEN} ORDER BY plant, nth, f.rowid
        """,
        [plant_ids],
    )[1]
    shown = 0
    for index, (plant, group) in enumerate(groupby(rows, key=lambda row: row[0])):
        findings = list(group)
        if index < _PLANTS_WITH_FINDINGS:
            say(f"\n{plant}: {len(findings)} finding(s)", "bold")
            for _, kind, message, _ in findings[: max(_FINDINGS_PER_PLANT, sum(row[3] == 1 for row in findings))]:
                say(f"  {kind}: {message}")
                shown += 1
    if shown < len(rows):
        say(f'\n{len(rows) - shown} more: pvfleet query "SELECT plant, message FROM findings" --out {store.path}')


def _print_reasons(store: Store, plant_ids: list[str]) -> None:
    rows = query(
        store,
        f"""
        SELECT plant || ', ' || test || ' (' || verdict || ')', concat_ws(' ', reason, warnings) FROM capacity_tests
        WHERE {_CHOSEN} AND coalesce(reason, warnings) IS NOT NULL
        UNION ALL
        SELECT plant || ', ' || test || ' (close call)', statement FROM capacity_robustness WHERE {_CHOSEN} AND NOT
        holds
        UNION ALL
        SELECT plant || ', AC losses (' || verdict || ')', coalesce(reason, printf('%.2f %% is lost.', 100 * loss))
        FROM ac_loss_tests WHERE {_CHOSEN} AND verdict <> 'pass'
        UNION ALL
        SELECT plant || ', no PR', mode(reason) FROM performance
        WHERE {_CHOSEN} AND period = 'year' GROUP BY plant HAVING count(pr) = 0
        UNION ALL
        SELECT plant || ', guarantee ' || guarantee || ' from ' || first_day || ' (fail)',
            {GUARANTEE_IN_WORDS}
        FROM guarantees WHERE {_CHOSEN} AND verdict = 'fail'
        UNION ALL
        SELECT plant || ', energy test ' || test || ' (' || verdict || ')',
            coalesce(reason, printf('The index is %.2f %%, and %g %% is required.', 100 * value, 100 * required))
        FROM energy_tests WHERE {_CHOSEN}
        UNION ALL
        SELECT plant || ', commissioning (' || state || ')',
            printf('Checks: %d failed, %d missing or invalid, %d passed.', failed, open, passed)
        FROM commissioning_state WHERE {_CHOSEN}
        UNION ALL
        SELECT plant || ', inverter ' || inverter,
            string_agg(printf('%s %.2f %%', metric, 100 * efficiency), ', ' ORDER BY metric)
        FROM inverter_efficiency WHERE {_CHOSEN} AND condition = 'all' AND efficiency IS NOT NULL
        GROUP BY plant, inverter
        ORDER BY 1, 2
        """,
        [plant_ids] * 8,
    )[1]
    for subject, text in rows[:_MOST_ROWS]:
        say(f"\n{subject}", "bold")
        say(f"  {text}")
    if len(rows) > _MOST_ROWS:
        say(f"\n{len(rows) - _MOST_ROWS} more remarks are on the plants' pages.")
