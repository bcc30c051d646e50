"""What the commissioning checks share: the record of one check, and the rules for giving it a verdict."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import median

ALL = "all"  # the item of a check that is about a whole test
_WORDS_BY_VERDICT = {
    "pass": r"ok(ay)?|o\.k\.?|y|yes|pass(ed)?|true|1|good|correct|done|✓|✔|√",
    "fail": r"n|no|nok|not ?ok|ko|fail(ed)?|false|0|bad|wrong|open|rev(erse[d]?)?|inverted|✗|✘",
    "info": r"n/?a|n\.a\.?|not applicable",
    "missing": r"[-–—?]*|tbd|pending|not (tested|done|measured|surveyed|inspected|scanned)\b.*",
}
_MIN_PEERS = 3
"""A string is compared with its peers only if at least this many strings give their median."""


@dataclass(frozen=True)
class Check:
    """One row of `commissioning_checks`: the verdict of one test on one item, such as a string."""

    test: str
    item: str
    verdict: str
    value: float | None = None
    unit: str | None = None
    limit_text: str | None = None
    note: str | None = None
    tested: str | None = None

    def needing(self, *needs: "Need") -> "Check":
        """This check, with a pass turned invalid if any of the evidence is absent.

        A fail stands, since the fault was seen, unless an unmet need has `voids_a_fail`. The note says what is absent.
        """
        notes = [need.note for need in needs if not need.is_met]
        if not notes:
            return self
        voids_a_fail = any(need.voids_a_fail for need in needs if not need.is_met)
        is_undecided = self.verdict == "pass" or (self.verdict == "fail" and voids_a_fail)
        return replace(self, verdict="invalid" if is_undecided else self.verdict, note=sentences(self.note, *notes))


@dataclass(frozen=True)
class Need:
    """A piece of evidence that a check rests on."""

    is_met: object
    note: str
    """What the check's note says if the evidence is absent."""
    voids_a_fail: bool = False
    """Whether a fail becomes invalid too without it."""


def typed_verdict(text: str | None) -> str:
    """The verdict that a word typed on a sheet stands for.

    "OK" gives pass, "n/a" gives info and an empty cell gives missing. An unknown word gives invalid, and so does one
    that could mean either pass or fail, such as "x".
    """
    word = " ".join((text or "").casefold().split()).rstrip(".")
    return next((verdict for verdict, words in _WORDS_BY_VERDICT.items() if re.fullmatch(words, word)), "invalid")


def unclear_note(text: str | None) -> str:
    """The note for a word that `typed_verdict` does not understand."""
    return f'"{text}" is not understood. Write OK, fail or n/a.'


def within(deviation: float, limit_pct: float) -> bool:
    """Whether a deviation, as a fraction, lies within ± the limit in percent. A value exactly on the limit does."""
    return round(100 * abs(deviation), 9) <= limit_pct


def pass_or_fail(passes: bool) -> str:
    """The verdict for a condition."""
    return "pass" if passes else "fail"


def peer_median(values: Iterable[float]) -> float | None:
    """The median of the peer strings, or None if they are too few. Unlike a mean, one bad string does not move it."""
    peers = list(values)
    return median(peers) if len(peers) >= _MIN_PEERS else None


def sentences(*parts: object) -> str | None:
    """The parts as one note, without those that are empty or false."""
    return " ".join(str(part) for part in parts if part) or None
