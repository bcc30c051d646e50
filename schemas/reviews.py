"""What a person adds beside a plant file, and the plant file's `reviews` and `work_list` blocks."""

from typing import Annotated, ClassVar

from pydantic import Field

from pvfleet.schemas.base import NotNegative, Settings
from pvfleet.schemas.sheets import Sheet, SheetColumn, needed
from pvfleet.schemas.sources import DateOrder

REVIEWS_SUFFIX, COMMENTARY_SUFFIX = ".reviews.csv", ".commentary.md"
FLEET_COMMENTARY = "_commentary.md"
LOSS_KINDS = ("outage", "curtailment", "snow", "underperformance")
"""The kinds of event that are given a loss of energy. A review may turn one into another."""


class Reviews(Settings):
    """How the file of reviews is read."""

    date_order: DateOrder | None = None
    """It settles a date such as 01/02/2025, after a spreadsheet has saved the file of reviews."""


class ReviewSheet(Sheet):
    """The file that `pvfleet review` adds to."""

    COLUMNS: ClassVar[dict[str, SheetColumn]] = {
        "id": SheetColumn("text"),
        "detected_as": needed("text"),
        "equipment": SheetColumn("text"),
        "started": needed("moment"),
        "ended": SheetColumn("moment"),
        "data_until": SheetColumn("moment"),
        "decision": SheetColumn("text"),
        "kind": SheetColumn("text"),
        "cause": SheetColumn("text"),
        "excused": SheetColumn("text"),
        "closed": SheetColumn("text"),
        "ticket": SheetColumn("text"),
        "note": SheetColumn("text"),
        "decided_at": SheetColumn("moment"),
        "category": SheetColumn("text"),
    }
    MAY_BE_EMPTY: ClassVar[bool] = True
    ALLOWS_GAPS: ClassVar[bool] = True


class WorkList(Settings):
    """A fault is listed if its loss in a day reaches all of these, or is not known."""

    min_loss_pct: Annotated[float, Field(ge=0, le=100)] = 0.1
    """The least loss, in percent of what the plant makes."""
    min_kwh_per_day: NotNegative = 0.0
    min_cost_per_day: NotNegative = 0.0
    """The least cost, in the tariff's currency. It has no effect on a loss without a price."""
