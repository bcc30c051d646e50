"""What the commissioning checks share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import median

ALL = "all"
_ANSWERS = {
    "pass": r"ok(ay)?|o\.k\.?|y|yes|pass(ed)?|true|1|good|correct|done|✓|✔|√",
    "fail": r"n|no|nok|not ?ok|ko|fail(ed)?|false|0|bad|wrong|open|rev(erse[d]?)?|inverted|✗|✘",
    "info": r"n/?a|n\.a\.?|not applicable",
    "missing": r"[-–—?]*|tbd|pending|not (tested|done|measured|surveyed|inspected|scanned)\b.*",
}
_LEAST_PEERS = 3


@dataclass(frozen=True)
class Check:
    test: str
    item: str
    verdict: str
    value: float | None = None
    unit: str | None = None
    limit_text: str | None = None
    note: str | None = None
    tested: str | None = None

    def needing(self, *needs: "Need") -> "Check":
        """No pass without its evidence. A fault that was seen stands, however little else was measured."""
        lacking = [need.lack for need in needs if not need.is_met]
        if not lacking:
            return self
        spoils = any(need.spoils_a_fail for need in needs if not need.is_met)
        is_undecided = self.verdict == "pass" or (self.verdict == "fail" and spoils)
        return replace(self, verdict="invalid" if is_undecided else self.verdict, note=sentences(self.note, *lacking))


@dataclass(frozen=True)
class Need:
    """A piece of evidence that a check rests on."""

    is_met: object
    lack: str
    """What is said if it is not there."""
    spoils_a_fail: bool = False


def answer(text: str | None) -> str:
    """A typed word as a verdict. One that could mean either, such as x, is invalid."""
    word = " ".join((text or "").casefold().split()).rstrip(".")
    return next((verdict for verdict, words in _ANSWERS.items() if re.fullmatch(words, word)), "invalid")


def unclear(text: str | None) -> str:
    return f'"{text}" is not understood. Write OK, fail or n/a.'


def within(deviation: float, limit_pct: float) -> bool:
    """A value that lies on the limit meets it, whatever the floats do."""
    return round(100 * abs(deviation), 9) <= limit_pct


def judged(passes: bool) -> str:
    return "pass" if passes else "fail"


def usual(values: Iterable[float]) -> float | None:
    """The peers' median: unlike their mean, one bad string does not move it."""
    known = list(values)
    return median(known) if len(known) >= _LEAST_PEERS else None


def sentences(*parts: object) -> str | None:
    return " ".join(str(part) for part in parts if part) or None
