"""The conditions in the warehouse that someone may want to be told of, and what has changed since they last were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta

from pvfleet.schemas.alerts import LASTING_FINDINGS, Alerts
from pvfleet.storage.query import query
from pvfleet.storage.store import Store
from pvfleet.storage.views import GUARANTEE_IN_WORDS

ENDED, OVERRULED = "ended", "overruled"
_ONGOING_DAYS = 2
_PERIOD_CLOSES_WELL = ("invalid", "pass", "Guarantee")  # as every month does
_SAME_STEP = timedelta(days=30)
_ONE_A_SENSOR = ("files_lost", "source_failed", "sensor_drift", "decline_speeds_up")
_FINDINGS = f"""
SELECT plant, f.kind, channel, about, f.event_id, f.first_day, f.last_day,
    CASE WHEN f.kind = 'files_lost' THEN strftime(f.last_day, 'lost up to %Y-%m')
        WHEN e.status = 'closed' THEN '{OVERRULED}'
        WHEN list_contains($2, f.kind) OR (e.id IS NOT NULL AND e.ended IS NULL)
            OR coalesce(f.last_day >= b.last_day - {_ONGOING_DAYS}, true) THEN 'ongoing'
        ELSE '{ENDED}' END,
    message, row_number() OVER (PARTITION BY plant, f.kind, channel, about ORDER BY f.first_day, f.position)
FROM (SELECT *, rowid AS position, if(kind = 'files_lost', NULL, sensor) AS about FROM findings) f
LEFT JOIN tracking_basis b USING (plant)
LEFT JOIN (SELECT plant, id AS event_id, id, status, ended FROM events) e USING (plant, event_id)
WHERE list_contains($1, f.kind) ORDER BY plant, f.first_day, f.position
"""
# An event without a finding is told once it is on the work list. What was told of any event stands while it goes on.
_EVENTS = f"""
SELECT plant, id,
    CASE WHEN e.status IN ('rejected', 'closed') OR e.kind <> detected_as THEN '{OVERRULED}'
        WHEN ended IS NULL OR t.problem IS NOT NULL THEN 'ongoing' ELSE '{ENDED}' END,
    coalesce(is_listed AND e.kind = 'underperformance' AND list_contains($1, e.kind), false),
    concat_ws(' ', concat_ws(': ', problem, device) || ', since ' || since || '.', evidence)
FROM events e LEFT JOIN (SELECT *, event_id AS id FROM tasks) t USING (plant, id) ORDER BY plant, started
"""
_CONDITIONS = f"""
SELECT plant, 'run' AS subject, 'failed' AS state, true AS is_problem, 'The plant was not processed: ' || error AS text
FROM plants WHERE status = 'failed'
UNION ALL
SELECT plant, 'data', 'silent', true, 'No data has come since ' || last_day || '.' FROM silent_plants
UNION ALL
SELECT plant, 'rate', 'fast', true,
    printf('Degradation is %.2f %%/year (95 %%: %.2f to %.2f), past the limit of %g.',
        rate_pct_per_year, low95, high95, $1)
FROM degradation WHERE headline AND rate_pct_per_year < $1
UNION ALL
SELECT plant, 'verdict ' || what, verdict, verdict = 'fail', concat_ws(' ', what || ': ' || verdict || '.', detail)
FROM (
    SELECT plant, 'Capacity test ' || test AS what, verdict, reason AS detail FROM capacity_tests WHERE part_of IS NULL
    UNION ALL SELECT plant, 'Guarantee ' || guarantee || ' from ' || first_day, verdict,
        coalesce(reason, {GUARANTEE_IN_WORDS}) FROM guarantees
    UNION ALL SELECT plant, 'Energy test ' || test, verdict, reason FROM energy_tests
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
    about: str = ""
    """For a finding: its kind, channel and sensor."""
    days: tuple[date | None, date | None] | None = None
    place: int = 0
    """Its number among such findings, by which earlier releases knew it."""


Conditions = dict[str, dict[str, Condition]]
"""By plant and subject."""
News = dict[str, dict[str, str]]
"""A line, by plant and subject."""
_FILE_IS_GONE = Condition("gone", True, "Its plant file is gone, so it is left out of the results.")


def current_conditions(store: Store, settings: Alerts, reported: Conditions) -> Conditions:
    """A plant that is set aside keeps what was told of it, since nothing is known to have cleared."""
    found: Conditions = {}
    parameters = [settings.degradation_below_pct_per_year or -1e9]
    for plant, subject, state, is_problem, text in query(store, _CONDITIONS, parameters)[1]:
        found.setdefault(plant, {})[subject] = Condition(state, is_problem, text)
    _add_findings(store, settings, found)
    for plant, event_id, state, is_task, text in query(store, _EVENTS, [settings.findings])[1]:
        subject, subjects = f"event {event_id}", found.setdefault(plant, {})
        if subject in subjects:
            continue
        if before := reported.get(plant, {}).get(subject):
            subjects[subject] = replace(before, state=state, is_problem=state == "ongoing")
        elif is_task and state == "ongoing":
            subjects[subject] = Condition(state, True, f"{text} (event {event_id})")
    for plant in store.stored_plants():
        if store.plant(plant).is_set_aside:
            found[plant] = reported.get(plant, {}) | {"file": _FILE_IS_GONE}
    return found


def _add_findings(store: Store, settings: Alerts, found: Conditions) -> None:
    """One that is about an event goes by the event's id."""
    for row in query(store, _FINDINGS, [settings.findings, list(LASTING_FINDINGS)])[1]:
        plant, kind, channel, sensor, event_id, first, last, state, text, place = row
        about, subjects = " ".join(filter(None, ("finding", kind, channel, sensor))), found.setdefault(plant, {})
        is_of_event = event_id and kind not in LASTING_FINDINGS and f"event {event_id}" not in subjects
        subject = f"event {event_id}" if is_of_event else f"{about} from {first}"
        text += f" (event {event_id})" if event_id else ""
        subjects[subject] = Condition(state, state not in (ENDED, OVERRULED), text, about, (first, last), place)


def with_current_subjects(reported: Conditions, current: Conditions) -> Conditions:
    """What was told, under the subjects that it has now. A finding's days move as data comes in or is corrected."""
    result = {}
    for plant, before in reported.items():
        now, result[plant] = current.get(plant, {}), dict(before)
        for subject, condition in now.items():
            gone = (name for name in result[plant] if name not in now)
            same = (name for name in gone if _is_same_finding(name, before[name], condition))
            if subject not in before and condition.about and (former := next(same, None)):
                result[plant][subject] = result[plant].pop(former)
    return result


def _is_same_finding(subject: str, before: Condition, now: Condition) -> bool:
    if not (before.days and now.days):
        return subject == f"{now.about} {now.place}"
    (first, last), (other_first, other_last) = before.days, now.days
    reach = _SAME_STEP if now.about.startswith("finding step") else timedelta(0)
    is_apart = (first and other_last and first > other_last + reach) or (
        last and other_first and other_first > last + reach
    )
    return before.about == now.about and (not is_apart or now.about.split()[1] in _ONE_A_SENSOR)


def states_of(conditions: Conditions) -> Mapping[str, object]:
    return {plant: {name: one.state for name, one in subjects.items()} for plant, subjects in conditions.items()}


def news(reported: Conditions, current: Conditions) -> News:
    """For each plant, a line on everything that has come, changed or cleared."""
    lines: News = {}
    for plant, now in current.items():
        before = reported.get(plant, {})
        for subject in before | now:
            if line := _line(subject, before.get(subject), now.get(subject), "plant" in before):
                lines.setdefault(plant, {})[subject] = line
    return lines


def _line(subject: str, before: Condition | None, now: Condition | None, is_known: bool) -> str | None:
    """A plant's past is no news when it is first seen, and nor is what a person has rejected or closed."""
    is_verdict = subject.startswith("verdict")
    if now and (now.state == OVERRULED or (before and now.state == before.state)):
        return None
    if now and before and is_verdict and (before.state, now.state, subject.split()[1]) == _PERIOD_CLOSES_WELL:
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
