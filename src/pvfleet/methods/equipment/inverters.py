"""Each inverter's size and rating, from what it logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians, microseconds
from pvfleet.methods.events import on_days
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.flags import array_unless_invalid
from pvfleet.methods.thermal import SUNNY_W_M2

_MIN_LIGHT_SHARE = 0.1
"""Inverters' sizes and days of service are taken from records in which one of them exceeds this share of the highest
reading of any. In less light, an inverter may rightly be off."""
_MIN_IRRADIANCE_W_M2 = SUNNY_W_M2 / 2
"""Records with an irradiance under this many W/m² say nothing of an inverter's size or days of service."""
_MIN_RUNNING_SHARE = 0.005
"""An inverter runs if it makes more than this share of the power of the strongest inverter, which may be many times its
size."""
_MAX_UNCLIPPED_SHARE = 0.7
"""Sizes are measured while every inverter is under this share of the highest reading. Up to there, power shows the size
of the array."""
_FIRST_DAYS = 365
"""An inverter's size and highest power are measured in this many first days of running. Otherwise every new day would
change them."""
_HIGHEST_POWER_QUANTILE = 0.98
"""An inverter's highest power is this quantile of its daily peaks. The few highest days may hold a false reading."""

_POLISH_ROUNDS = 4
_DAYS = pl.Schema(
    {"inverter": pl.String(), "day": pl.Date(), "is_read": pl.Boolean(), "ends_off": pl.Boolean()}
    | dict.fromkeys(("energy", "top"), pl.Float64())
    | dict.fromkeys(("first_ran", "last_ran"), pl.Datetime("us", "UTC"))
)


@dataclass(frozen=True)
class Inverter:
    id: str
    columns: list[str]
    size: float
    """Its array's share of the plant. The sizes of a plant add up to about 1."""
    most_kw: float
    """Its highest power, at which it clips if it does."""
    since: datetime | None = None
    until: datetime | None = None
    """It is in service from `since` to just before `until`. None leaves that end open."""
    stays_down: tuple[tuple[date, date], ...] = ()
    """The first and last day of each period in which it logs nothing, having stopped before."""

    def in_service(self, records: pl.DataFrame) -> Mask:
        """For each record, whether the inverter is a part of the plant."""
        starts = microseconds(records["time"]) / 1e6
        return np.asarray(
            (starts >= (self.since.timestamp() if self.since else -np.inf))
            & (starts < (self.until.timestamp() if self.until else np.inf))
        )

    def is_presumed_down(self, records: pl.DataFrame) -> Mask:
        """For each record, whether its day lies in one of the periods of `stays_down`."""
        if not self.stays_down:
            return np.zeros(records.height, bool)
        return records.select(on_days(self.stays_down)).to_series().to_numpy()


def power_of(records: pl.DataFrame, columns: Sequence[str]) -> Floats:
    """An inverter's power in kW: the sum of its columns that have a valid reading, or NaN if none has."""
    values = [array_unless_invalid(records, column) for column in columns]
    return values[0] if len(values) == 1 else np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))


def inverter_days(records: pl.DataFrame, columns: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """A row for each inverter and each day on which any of them ran in good light.

    `columns` has each inverter's columns of power. Only the records of good light count. The row has:

    - `is_read`: the inverter has a reading.
    - `ends_off`: it does not run at its last reading.
    - `energy`: the sum of its kW in the records without clipping. It is null unless it ran in all of them.
    - `top`: its highest power in kW.
    - `first_ran` and `last_ran`: the times of its first and last running record.
    """
    peak = np.full(records.height, np.nan)
    for names in columns.values():
        peak = np.fmax(peak, power_of(records, names))
    highest = np.nanmax(peak, initial=0)
    is_good_light = (
        (peak > _MIN_LIGHT_SHARE * highest) & ~(records["poa"].to_numpy() < _MIN_IRRADIANCE_W_M2) & (highest > 0)
    )
    rows, peak, tables = records.filter(is_good_light), peak[is_good_light], [pl.DataFrame(schema=_DAYS)]
    days, position = Groups(rows["day"].to_physical().to_numpy(), rows["seconds"].to_numpy()), np.arange(rows.height)
    is_unclipped = peak < _MAX_UNCLIPPED_SHARE * highest
    for name, names in columns.items() if rows.height else ():
        power = power_of(rows, names)
        runs = power > _MIN_RUNNING_SHARE * peak
        last_read, last_ran = (days.largest(np.where(mask, position, -1)) for mask in (~np.isnan(power), runs))
        first_ran = -days.largest(np.where(runs, -position, -rows.height))
        # NaN ** 0 is 1, so a stop makes the sum NaN only in a record without clipping.
        energy = days.total(np.where(runs, power, np.nan) ** is_unclipped * is_unclipped)
        table = {
            "inverter": name,
            "day": rows["day"].gather(days.starts),
            "is_read": last_read >= 0,
            "ends_off": last_read > last_ran,
            "energy": np.where(energy > 0, energy, np.nan),
            "top": days.largest(np.where(runs, power, np.nan)),
            **{
                key: rows["time"].gather(pl.Series(index).set(pl.Series(last_ran < 0), None))
                for key, index in (("first_ran", first_ran), ("last_ran", last_ran))
            },
        }
        tables.append(pl.DataFrame(table, nan_to_null=True).cast(_DAYS))
    return pl.concat(tables)


def measured_sizes(days: pl.DataFrame, names: Sequence[str]) -> dict[str, float]:
    """Each inverter's size relative to the median inverter, from the `energy` of `inverter_days`.

    It is a median polish (Tukey, 1977) of ln energy = inverter + day, over each inverter's first year of running. That
    holds although different inverters run on different days. One that never ran gets the median size.
    """
    known = days.drop_nulls("energy").filter(pl.len().over("day") > 1)
    known = known.filter((pl.int_range(pl.len()).over("inverter") < _FIRST_DAYS).any().over("day"))
    row = known["inverter"].replace_strict(names, range(len(names)), return_dtype=pl.Int64).to_numpy()
    dates, column = np.unique(known["day"].to_numpy(), return_inverse=True)
    if not len(dates):
        return dict.fromkeys(names, 1.0)
    logs = np.full((len(names), len(dates)), np.nan)
    logs[row, column] = np.log(known["energy"].to_numpy())
    first_year = np.where(np.isfinite(logs).cumsum(axis=1) <= _FIRST_DAYS, logs, np.nan)
    sizes: Floats = np.zeros(len(names))
    for _ in range(_POLISH_ROUNDS):
        sizes = column_medians((first_year - column_medians(logs - sizes[:, None])).T)
    sizes = np.exp(np.nan_to_num(sizes - np.nanmedian(sizes)))
    return dict(zip(names, sizes.tolist(), strict=True))


def highest_powers(days: pl.DataFrame) -> dict[str, float]:
    """Each inverter's highest power in kW, from the `top` of its first year of `inverter_days`."""
    first = (
        days.drop_nulls("top")
        .group_by("inverter")
        .agg(pl.col("top").head(_FIRST_DAYS).quantile(_HIGHEST_POWER_QUANTILE, "higher"))
    )
    return dict(first.iter_rows())
