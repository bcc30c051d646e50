"""The plant file's `tariff`, `budget`, `availability`, `cleaning` and `warranty` blocks."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pvfleet.schemas.base import Moment, Names, NotNegative, Positive, Settings
from pvfleet.schemas.sources import FileFormat, TimeSettings

TwelveMonths = Annotated[list[NotNegative], Field(min_length=12, max_length=12)]


class PriceFile(FileFormat):
    """Prices for intervals of up to an hour, such as a market's."""

    files: Names
    column: str
    """The column of prices. With `pivot`, the node or zone."""
    per: Literal["kWh", "MWh"]
    scale: Positive | None = None
    """Turns a cell into the tariff's currency: 0.01 for cents. By default the header decides."""
    floor: float | None = None
    """A lower price counts as this one, in the tariff's currency for each `per`."""
    pivot: str | None = None
    """For a long table: the column that names each row's node or zone."""
    time: TimeSettings


class Tariff(Settings):
    """What a kWh is worth. A price from `prices` comes first, then the month's, and then `price_per_kwh`."""

    currency: Annotated[str, Field(min_length=1, max_length=12)]
    price_per_kwh: float | None = None
    monthly_price_per_kwh: Annotated[list[float], Field(min_length=12, max_length=12)] | dict[str, float] | None = None
    """Twelve prices from January on, or prices by month like {2025-03: 0.08}."""
    prices: PriceFile | None = None

    @field_validator("currency")
    @classmethod
    def _one_spelling(cls, currency: str) -> str:
        return currency.strip().upper()

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.price_per_kwh is None and not self.monthly_price_per_kwh and not self.prices:
            raise ValueError("give price_per_kwh, monthly_price_per_kwh or prices")
        for month in self.monthly_price_per_kwh if isinstance(self.monthly_price_per_kwh, dict) else ():
            if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month):
                raise ValueError(f'monthly_price_per_kwh: "{month}" is not a month. Write it like 2025-03')
        return self


class Budget(Settings):
    """What each month should make. Without `monthly_kwh`, the model's months are the budget."""

    monthly_kwh: TwelveMonths | None = None
    """Each month's energy, from January on."""
    monthly_irradiation_kwh_m2: TwelveMonths | None = None
    """Each month's in-plane irradiation that `monthly_kwh` assumes."""
    degradation_pct_per_year: Annotated[float, Field(ge=-5, le=5)] = 0.0
    """The budget falls by this much after each full year. Its sign does not matter."""
    start: Moment | None = None
    """When the budget's first year began. By default, the first day of data."""

    @model_validator(mode="after")
    def _irradiation_has_its_energy(self) -> Self:
        if self.monthly_irradiation_kwh_m2 and not self.monthly_kwh:
            raise ValueError("monthly_irradiation_kwh_m2 goes with monthly_kwh. Add that")
        return self


class Availability(Settings):
    """The terms of contractual availability."""

    excused: Literal["excluded", "available"] = "excluded"
    """Whether excused downtime is taken out of the period, or counts as available."""


class Cleaning(Settings):
    """What the advice on washing needs."""

    cost: Positive
    """Of one wash of the whole plant, in the tariff's currency."""


class Warranty(Settings):
    """The modules' linear performance warranty."""

    yearly_pct: Annotated[float, Field(gt=0, le=3)]
    """The loss that it allows in each year, in percent of the nameplate."""
    first_year_pct: Annotated[float, Field(ge=0, le=10)] | None = None
    """The loss that it allows in the first year, in place of `yearly_pct`."""
    start: Moment | None = None
    """When it began. By default, the first day of data."""
