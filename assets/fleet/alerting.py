"""Sends each destination one digest of what it has not been told. Light to import: no Dagster, no Polars."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import TypeAdapter, ValidationError

from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.fleet.delivery import Recipient, recipients_of, without_urls
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import validated, yaml_named
from pvfleet.readers.yaml_file import read_yaml
from pvfleet.schemas.alerts import Alerts
from pvfleet.storage.atomic import write_durably
from pvfleet.storage.conditions import Conditions, News, current_conditions, news, states_of, with_current_subjects
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.store import Store

_MOST_LINES_A_PLANT = 20


@dataclass
class AlertLog:
    told: dict[str, Conditions] = field(default_factory=dict)
    """By a hash of each destination's URL as it is written."""
    ahead: dict[str, dict[str, Conditions]] = field(default_factory=dict)
    """By the same hash and one of a recipient, for those who know more than another recipient of their URL."""
    problems: list[str] = field(default_factory=list)
    """Of the last attempt."""
    settings: str = ""
    """A fingerprint of the settings, or of their error, at that time."""


_LOG = TypeAdapter(AlertLog)


def alert_log(store: Store) -> AlertLog:
    try:
        return _LOG.validate_json(store.alerts.read_bytes())
    except (FileNotFoundError, ValidationError):
        return AlertLog()


def _settings(fleet: Fleet) -> Alerts | InputError | None:
    try:
        if path := yaml_named(fleet.plants, "_alerts"):
            return validated(Alerts, (document := read_yaml(path)).content, [document])
    except InputError as error:
        return InputError(without_urls(str(error)))
    return None


def _settings_fingerprint(settings: Alerts | InputError | None) -> str:
    return fingerprint(str(settings) if isinstance(settings, InputError) else settings)


def undelivered(fleet: Fleet) -> str | None:
    """A fingerprint of what `deliver` would do, if anything."""
    settings, log = _settings(fleet), alert_log(fleet.store)
    if not isinstance(settings, Alerts):
        mistake = _settings_fingerprint(settings)
        return mistake if (settings or log.problems) and mistake != log.settings else None
    reported = [log.told.get(fingerprint(url), {}) for url in settings.urls]
    now = [states_of(current_conditions(fleet.store, settings, known)) for known in reported]
    return fingerprint(settings, now) if log.problems or now != list(map(states_of, reported)) else None


def deliver(fleet: Fleet) -> tuple[int, list[str]]:
    """How many digests were sent, and what went wrong. What was not delivered stays to be told next time."""
    settings, sent = _settings(fleet), 0
    with fleet.store.lock("alerts"):
        log = alert_log(fleet.store)
        log.problems, log.settings = [str(settings)] * isinstance(settings, InputError), _settings_fingerprint(settings)
        for number, url in enumerate(settings.urls) if isinstance(settings, Alerts) else ():
            assert isinstance(settings, Alerts)
            digests, problems = _deliver_to(url, settings, log, fleet.store)
            log.problems += [f"_alerts.yaml: urls[{number}]: {problem}" for problem in problems]
            sent += digests
        if settings or fleet.store.alerts.exists():
            write_durably(fleet.store.alerts, _LOG.dump_json(log))
    return sent, log.problems


def _deliver_to(url: str, settings: Alerts, log: AlertLog, store: Store) -> tuple[int, list[str]]:
    """The log is saved after each message, so that a kill or a refusal repeats none."""
    try:
        recipients = recipients_of(url)
    except InputError as error:
        return 0, [str(error)]
    key, sent, problems = fingerprint(url), 0, []
    ahead = log.ahead.setdefault(key, {})
    for recipient in recipients:
        reported = ahead.get(recipient.key, log.told.get(key, {}))
        current = current_conditions(store, settings, reported)
        reported = with_current_subjects(reported, current)
        lines, problem = news(reported, current), None
        for part in _parts(lines, recipient):
            if problem := recipient.send(_title(lines), _body(part)):
                to = f" to {recipient.name}" if recipient.name else ""
                problems.append(f"the alerts could not be delivered{to}, since {problem}. They will be tried again.")
                break
            ahead[recipient.key] = reported = _after(reported, current, part)
            write_durably(store.alerts, _LOG.dump_json(log))
        if not problem:
            ahead[recipient.key], sent = current, sent + bool(lines)
    if not problems:
        log.told[key] = log.ahead.pop(key)[recipients[0].key]
    return sent, problems


def _parts(lines: News, recipient: Recipient) -> Iterator[News]:
    """Messages within the service's limit. Of a plant's lines, only the first are spelled out."""
    part: News = {}
    for plant, subjects in lines.items():
        rest = len(subjects) - _MOST_LINES_A_PLANT
        for place, (subject, line) in enumerate(subjects.items()):
            if rest > 1 and place >= _MOST_LINES_A_PLANT:
                line = f"{rest} more are on the plant's page." * (place == _MOST_LINES_A_PLANT)
            longer = part | {plant: part.get(plant, {}) | {subject: line}}
            if part and len(_body(longer)) > recipient.longest:
                yield part
                longer = {plant: {subject: line}}
            part = longer
    if part:
        yield part


def _after(reported: Conditions, current: Conditions, part: News) -> Conditions:
    """What a recipient knows once it has this part of the news."""
    known = {plant: dict(subjects) for plant, subjects in reported.items()}
    for plant, subjects in part.items():
        for subject in subjects:
            known.setdefault(plant, {}).pop(subject, None)
            known[plant] |= {subject: current[plant][subject]} if subject in current[plant] else {}
    return known


def _title(lines: News) -> str:
    about = next(iter(lines)) if len(lines) == 1 else f"{len(lines)} plants"
    return f"pvfleet: {sum(map(len, lines.values()))} alert(s) for {about}"


def _body(lines: News) -> str:
    return "\n\n".join(
        "\n".join([plant, *(f"- {line}" for line in subjects.values() if line)]) for plant, subjects in lines.items()
    )
