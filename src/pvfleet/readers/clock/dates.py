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

_MIN_CONTINUITY_RATIO = 2
"""Where dates fit several orders of day and month, one is chosen only if it gives more than this many times as many
consecutive days as the next best."""


@dataclass(frozen=True)
class DateEvidence:
    """What some dates say about their order."""

    proven: frozenset[DateOrder] = frozenset()
    """Orders that some file can only be read in."""
    days: dict[DateOrder, list[int]] = field(default_factory=dict)
    """For dates that are still ambiguous: their ordinals under each order that fits."""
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
    """The date of each text that is one, and the date order if these texts prove it.

    The `declared` order wins. Otherwise an order must fit every text. If several fit and give different dates, the
    order that the source's other files show (`assumed`) is taken, unless the days clearly follow one another under
    another. Without it, `AmbiguousDatesError` is raised. `year` serves dates that have none.
    """
    candidates = {text: by_order for text in texts if (by_order := _dates_by_order(text, year))}
    settled = {text: by_order[ORDERS[0]] for text, by_order in candidates.items() if _same_in_every_order(by_order)}
    ambiguous = {text: by_order for text, by_order in candidates.items() if text not in settled}
    if not ambiguous:
        return settled, None
    fitting = _fitting_orders(ambiguous, declared)
    days = {order: sorted({by_order[order].toordinal() for by_order in ambiguous.values()}) for order in fitting}
    if not declared:
        days = _without_unlikely(days, next(iter(ambiguous)))
    order = next(iter(days))
    if any(ordinals != days[order] for ordinals in days.values()) or _differ(ambiguous, list(days)):
        continuous_order = most_continuous(days)
        if assumed is None or assumed not in days or continuous_order not in (None, assumed):
            raise AmbiguousDatesError(DateEvidence(days=days, example=next(iter(ambiguous))))
        order = assumed
    return settled | {text: by_order[order] for text, by_order in ambiguous.items()}, order if len(days) == 1 else None


def _same_in_every_order(by_order: dict[DateOrder, date]) -> bool:
    return len(by_order) == len(ORDERS) and len(set(by_order.values())) == 1


def _differ(dates: dict[str, dict[DateOrder, date]], orders: list[DateOrder]) -> bool:
    return any(len({by_order[order] for order in orders}) > 1 for by_order in dates.values())


def _fitting_orders(dates: dict[str, dict[DateOrder, date]], declared: DateOrder | None) -> list[DateOrder]:
    """The orders under which every text is a date. It is an error if there is none."""
    candidates = [declared] if declared else list(ORDERS)
    misfits = {
        order: next((text for text, by_order in dates.items() if order not in by_order), None) for order in candidates
    }
    if fitting := [order for order, misfit in misfits.items() if misfit is None]:
        return fitting
    if declared:
        raise InputError(f'"{misfits[declared]}" is no date under time.date_order: {declared}. Correct that setting.')
    raise InputError(
        f'it has both "{misfits["day_first"]}" and "{misfits["month_first"]}", which no one date order fits. '
        "A spreadsheet may have swapped some dates. Export it again."
    )


def _without_unlikely(days: dict[DateOrder, list[int]], example: str) -> dict[DateOrder, list[int]]:
    """The candidate orders without the unlikely ones, unless none would be left.

    Dotted dates are not month first: nobody writes 06.14.2025. A two-digit year comes first, as 14/06/25 for 2014, only
    if more days then follow one another. A tie is enough for dates with hyphens.
    """
    unlikely: set[DateOrder] = {"month_first"} if "." in example else set()
    if "year_first" in days:
        if_year_first = _consecutive_days(days["year_first"])
        otherwise = max(
            (_consecutive_days(ordinals) for order, ordinals in days.items() if order != "year_first"), default=0
        )
        if if_year_first < otherwise or (if_year_first == otherwise and "-" not in example):
            unlikely.add("year_first")
    return {order: ordinals for order, ordinals in days.items() if order not in unlikely} or days


def _consecutive_days(ordinals: Iterable[int]) -> int:
    """How many of the days are followed by the next day."""
    days = set(ordinals)
    return sum(day + 1 in days for day in days)


def most_continuous(days: dict[DateOrder, list[int]]) -> DateOrder | None:
    """The order under which clearly the most days follow one another."""
    scores = sorted(((_consecutive_days(ordinals), order) for order, ordinals in days.items()), reverse=True)
    if not scores:
        return None
    (best_count, best_order), *others = scores
    return best_order if all(best_count > _MIN_CONTINUITY_RATIO * count for count, _ in others) else None


def pooled(evidence: Sequence[DateEvidence]) -> DateEvidence:
    """The evidence of several files as one: every proven order, and the orders that fit all the ambiguous files."""
    undecided = [item for item in evidence if item.days]
    orders = [order for order in ORDERS if undecided and all(order in item.days for item in undecided)]
    return DateEvidence(
        frozenset().union(*(item.proven for item in evidence)),
        {order: sorted({day for item in undecided for day in item.days[order]}) for order in orders},
        undecided[0].example if undecided else "",
    )


def settle_order(of_file: DateEvidence, whole_source: DateEvidence) -> DateOrder | None:
    """The date order of a file whose dates are ambiguous, or None if the source does not show it.

    An order that another file proves comes first. Next is the order under which this file's days follow one another. If
    no file proves an order that fits, last is the one under which the days of all ambiguous files do.
    """
    proven = whole_source.proven & set(of_file.days)
    if len(proven) == 1:
        return next(iter(proven))
    return most_continuous(of_file.days) or (None if proven else most_continuous(whole_source.days))


@lru_cache(maxsize=8192)
def _dates_by_order(text: str, default_year: int | None) -> dict[DateOrder, date]:
    """The date that a text means under each order that fits it. It is empty for a text that is no date."""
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
    return {order: parsed for order, triple in parts.items() if (parsed := _date(*triple))}


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _named_month(text: str) -> int | None:
    unaccented = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    # From the right, since a weekday such as "mar" (Tuesday) comes first.
    for word in reversed(re.findall(r"[a-z]{3,}", unaccented)):
        for number, stems in enumerate(_MONTH_STEMS, 1):
            if word.startswith(tuple(stems.split())):
                return number
    return None
