"""Date text to dates, and whether day or month comes first."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache

from pvfleet.errors import InputError
from pvfleet.schemas.sources import DateOrder

ORDERS: tuple[DateOrder, ...] = ("day_first", "month_first", "year_first")
_CENTURY_PIVOT = 69  # as in POSIX: 69 is 1969, 68 is 2068
# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_STEMS = (
    "jan ene gen", "feb fev", "mar mrz maa mrt", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip


@dataclass(frozen=True)
class DateEvidence:
    """What some dates say about their order."""

    proven: frozenset[DateOrder] = frozenset()
    """Orders that some file can only be read in."""
    days: dict[DateOrder, list[int]] = field(default_factory=dict)
    """For dates that are still open: their ordinals under each order that fits."""
    example: str = ""


class AmbiguousDatesError(InputError):
    def __init__(self, evidence: DateEvidence) -> None:
        super().__init__(
            f'"{evidence.example}" can be read as more than one date, and the data does not show which. '
            f"Set time.date_order to {' or '.join(evidence.days)}."
        )
        self.evidence = evidence


def read_dates(
    texts: Sequence[str], declared: DateOrder | None, assumed: DateOrder | None = None, year: int | None = None
) -> tuple[dict[str, date], DateOrder | None]:
    """The date of each text that is one, and the order if these texts prove it.

    `assumed` is the order that the source's other files show, and `year` serves dates without one.
    """
    readings = {text: found for text in texts if (found := _readings(text, year))}
    settled = {text: found[ORDERS[0]] for text, found in readings.items() if _same_in_every_order(found)}
    open_dates = {text: found for text, found in readings.items() if text not in settled}
    if not open_dates:
        return settled, None
    fitting = _fitting_orders(open_dates, declared)
    days = {order: sorted({found[order].toordinal() for found in open_dates.values()}) for order in fitting}
    if not declared:
        days = _without_unlikely(days, next(iter(open_dates)))
    order = next(iter(days))
    if any(ordinals != days[order] for ordinals in days.values()) or _differ(open_dates, list(days)):
        own = most_continuous(days)
        if assumed is None or assumed not in days or own not in (None, assumed):
            raise AmbiguousDatesError(DateEvidence(days=days, example=next(iter(open_dates))))
        order = assumed
    return settled | {text: found[order] for text, found in open_dates.items()}, order if len(days) == 1 else None


def _same_in_every_order(found: dict[DateOrder, date]) -> bool:
    return len(found) == len(ORDERS) and len(set(found.values())) == 1


def _differ(dates: dict[str, dict[DateOrder, date]], orders: list[DateOrder]) -> bool:
    return any(len({found[order] for order in orders}) > 1 for found in dates.values())


def _fitting_orders(dates: dict[str, dict[DateOrder, date]], declared: DateOrder | None) -> list[DateOrder]:
    candidates = [declared] if declared else list(ORDERS)
    misfits = {order: next((text for text, found in dates.items() if order not in found), None) for order in candidates}
    if fitting := [order for order, misfit in misfits.items() if misfit is None]:
        return fitting
    if declared:
        raise InputError(f'"{misfits[declared]}" is no date under time.date_order: {declared}. Correct that setting.')
    raise InputError(
        f'it has both "{misfits["day_first"]}" and "{misfits["month_first"]}", which no one date order fits. '
        "A spreadsheet may have swapped some dates. Export it again."
    )


def _without_unlikely(days: dict[DateOrder, list[int]], example: str) -> dict[DateOrder, list[int]]:
    """Nobody writes 06.14.2025, and 14/06/25 is the year 2014 only if the days then follow on better."""
    unlikely: set[DateOrder] = {"month_first"} if "." in example else set()
    if "year_first" in days:
        own = _neighbours(days["year_first"])
        others = max((_neighbours(ordinals) for order, ordinals in days.items() if order != "year_first"), default=0)
        if own < others or (own == others and "-" not in example):
            unlikely.add("year_first")
    return {order: ordinals for order, ordinals in days.items() if order not in unlikely} or days


def _neighbours(ordinals: Iterable[int]) -> int:
    days = set(ordinals)
    return sum(day + 1 in days for day in days)


def most_continuous(days: dict[DateOrder, list[int]]) -> DateOrder | None:
    """The order under which clearly the most days follow one another."""
    scores = sorted(((_neighbours(ordinals), order) for order, ordinals in days.items()), reverse=True)
    return scores[0][1] if scores and (len(scores) == 1 or scores[0][0] > 2 * scores[1][0]) else None


def pooled(evidence: Sequence[DateEvidence]) -> DateEvidence:
    undecided = [item for item in evidence if item.days]
    orders = [order for order in ORDERS if undecided and all(order in item.days for item in undecided)]
    return DateEvidence(
        frozenset().union(*(item.proven for item in evidence)),
        {order: sorted({day for item in undecided for day in item.days[order]}) for order in orders},
        undecided[0].example if undecided else "",
    )


def settle_order(own: DateEvidence, whole_source: DateEvidence) -> DateOrder | None:
    """The order of a file whose own dates leave it open."""
    proven = whole_source.proven & set(own.days)
    if len(proven) == 1:
        return next(iter(proven))
    return most_continuous(own.days) or (None if proven else most_continuous(whole_source.days))


@lru_cache(maxsize=8192)
def _readings(text: str, default_year: int | None) -> dict[DateOrder, date]:
    numbers = re.findall(r"\d+", text, re.ASCII)
    month = _named_month(text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if default_year and len(numbers) == (1 if month else 2):
        numbers.append(str(default_year))
    if month and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        parts = dict.fromkeys(ORDERS, (year, str(month), day))
    elif len(numbers) != 3:
        return {}
    elif len(numbers[0]) == 4:
        parts = dict.fromkeys(ORDERS, (numbers[0], numbers[1], numbers[2]))
    else:
        a, b, c = numbers
        parts = {"day_first": (c, b, a), "month_first": (c, a, b), "year_first": (a, b, c)}
    return {order: found for order, triple in parts.items() if (found := _date(*triple))}


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _named_month(text: str) -> int | None:
    plain = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    # From the right, since a weekday such as "mar" (Tuesday) comes first.
    for word in reversed(re.findall(r"[a-z]{3,}", plain)):
        for number, stems in enumerate(_MONTH_STEMS, 1):
            if word.startswith(tuple(stems.split())):
                return number
    return None
