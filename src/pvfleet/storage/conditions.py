"""The conditions in the warehouse that someone may want to be told of, and what has changed since they last were."""

from collections.abc import Mapping
from dataclasses import dataclass

from pvfleet.schemas.alerts import LASTING_FINDINGS, Alerts
from pvfleet.storage.query import query
from pvfleet.storage.store import Store

ENDED = "ended"
_ONGOING_DAYS = 2
# Findings are told apart by their order, since their days and their wording move as data comes in.
_CONDITIONS = f"""
SELECT plant, 'run' AS subject, 'failed' AS state, true AS is_problem, 'The plant was not processed: ' || error AS text
FROM plants WHERE status = 'failed'
UNION ALL
SELECT plant, 'data', 'silent', true, 'No data has come since ' || last_day || '.' FROM silent_plants
UNION ALL
SELECT plant, 'rate', 'fast', true,
    printf('Degradation is %.2f %%/year (95 %%: %.2f to %.2f), past the limit of %g.',
        rate_pct_per_year, low95, high95, $2)
FROM degradation WHERE headline AND rate_pct_per_year < $2
UNION ALL
SELECT plant, concat_ws(' ', 'finding', kind, channel, about,
        row_number() OVER (PARTITION BY plant, kind, channel, about ORDER BY f.first_day, f.position)),
    CASE WHEN kind = 'files_lost' THEN strftime(f.last_day, 'lost up to %Y-%m')
        WHEN list_contains($3, kind) OR coalesce(f.last_day >= b.last_day - {_ONGOING_DAYS}, true) THEN 'ongoing'
        ELSE '{ENDED}' END AS now,
    now <> '{ENDED}', message
FROM (SELECT *, rowid AS position, if(kind = 'files_lost', NULL, sensor) AS about FROM findings) f
LEFT JOIN tracking_basis b USING (plant) WHERE list_contains($1, kind)
UNION ALL
SELECT plant, 'verdict ' || what, verdict, verdict = 'fail', concat_ws(' ', what || ': ' || verdict || '.', detail)
FROM (
    SELECT plant, 'Capacity test ' || test AS what, verdict, reason AS detail FROM capacity_tests WHERE part_of IS NULL
    UNION ALL SELECT plant, 'Guarantee ' || guarantee || ' from ' || first_day, verdict,
        coalesce(reason, printf('%s is %.5g, and %.5g is required.', metric, value, required)) FROM guarantees
    UNION ALL SELECT plant, 'AC losses', verdict, reason FROM ac_loss_tests
    UNION ALL SELECT plant, 'Commissioning', state, NULL FROM commissioning_state
)
UNION ALL
SELECT plant, 'plant', 'known', false, '' FROM plants JOIN tracking_basis USING (plant)
ORDER BY 1, 2
"""


@dataclass(frozen=True)
class Condition:
    state: str
    is_problem: bool
    text: str


Conditions = dict[str, dict[str, Condition]]
"""By plant and subject."""
_FILE_IS_GONE = Condition("gone", True, "Its plant file is gone, so it is left out of the results.")


def current_conditions(store: Store, settings: Alerts, told: Conditions) -> Conditions:
    """A plant that is set aside keeps what was told of it, since nothing is known to have cleared."""
    found: Conditions = {}
    parameters = [settings.findings, settings.degradation_below_pct_per_year or -1e9, list(LASTING_FINDINGS)]
    for plant, subject, state, is_problem, text in query(store, _CONDITIONS, parameters)[1]:
        found.setdefault(plant, {})[subject] = Condition(state, is_problem, text)
    for plant in store.stored_plants():
        if store.plant(plant).is_set_aside:
            found[plant] = told.get(plant, {}) | {"file": _FILE_IS_GONE}
    return found


def states_of(conditions: Conditions) -> Mapping[str, object]:
    return {plant: {subject: own.state for subject, own in subjects.items()} for plant, subjects in conditions.items()}


def news(told: Conditions, current: Conditions) -> dict[str, list[str]]:
    """For each plant, a line on everything that has come, changed or cleared."""
    lines = {}
    for plant, now in current.items():
        before = told.get(plant, {})
        own = (_line(subject, before.get(subject), now.get(subject), "plant" in before) for subject in before | now)
        lines[plant] = list(filter(None, own))
    return {plant: own for plant, own in lines.items() if own}


def _line(subject: str, before: Condition | None, now: Condition | None, is_known: bool) -> str | None:
    """A plant's past is no news when it is first seen."""
    is_verdict = subject.startswith("verdict")
    if now and before and now.state == before.state:
        return None
    if now and before and is_verdict:
        return f"Changed from {before.state}: {now.text}"
    if now and now.is_problem:
        return f"New: {now.text}"
    if now and not before:
        return f"New, and over: {now.text}" if now.state == ENDED and is_known else None
    if before and is_verdict:
        return f"No longer judged: {before.text}"
    return f"Cleared: {(now or before).text}" if before and before.is_problem else None
