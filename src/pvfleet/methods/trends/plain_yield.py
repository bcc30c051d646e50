"""The uncorrected daily yield that the year-on-year method takes, filtered as RdTools does by default.

It is stored in the column `plain`.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.schemas.channels import flag_column, sensors_in

METER = "power"
_IRRADIANCE_RANGE_W_M2 = (200, 1200)
"""The year-on-year method keeps the records between these irradiances in W/m²."""
_HIGH_POWER_QUANTILE = 0.96
"""The year-on-year method takes this quantile of the producing records as the high power. It equals the 98th percentile
of all records, half of which are night, and an outage that is logged as zero does not move it."""
_CLIPPING_SHARE = 0.99
"""The year-on-year method drops a record as clipped from this share of the high power."""
_YIELD_RANGE = (0.01, 2)
"""The year-on-year method keeps the records whose yield is between these multiples of the median yield."""


class UncorrectedYield:
    """The yield of the meter and of each inverter: power / (`poa` × `nominal_per_irradiance`).

    Takes conditioned records. Those whose irradiance comes from a stand-in for a failed sensor are left out.
    """

    def __init__(self, rows: pl.DataFrame) -> None:
        self._rows = rows
        self._daylight = np.flatnonzero(
            (rows["poa"].to_numpy() > DAYLIGHT_W_M2) & rows["stand_in"].is_null().to_numpy()
        )
        self._poa = self._column("poa")
        self._nominal = self._poa * self._column("nominal_per_irradiance")
        lowest, highest = _IRRADIANCE_RANGE_W_M2
        self._in_range = (self._poa > lowest) & (self._poa < highest) & (self._nominal > 0)

    def _column(self, name: str) -> Floats:
        return np.asarray(self._rows[name].to_numpy()[self._daylight])

    def _power(self, name: str) -> Floats:
        """The power in kW, or 0 where it is flagged or a part of the plant does not report."""
        is_whole = self._column("reporting") == 1 if name == METER else self._column(flag_column(name)) == 0
        return np.asarray(self._column(name) * is_whole)

    def _kept(self, power: Floats, high: float) -> Mask:
        return self._in_range & (power > 0) & (power < _CLIPPING_SHARE * high)

    def levels(self) -> pl.DataFrame:
        """The `high` power in kW and the `typical` (median) yield, by the `name` of each column that produces."""
        rows = []
        for name in (METER, *sensors_in(self._rows.columns, "inverter_power")):
            power = self._power(name)
            if len(producing := np.sort(power[power > 0])):
                high = float(producing[int(_HIGH_POWER_QUANTILE * (len(producing) - 1) + 0.5)])
                if len(yields := np.sort((power / self._nominal)[self._kept(power, high)])):
                    rows.append((name, high, float(yields[len(yields) // 2])))
        return pl.DataFrame(rows, {"name": pl.String, "high": pl.Float64, "typical": pl.Float64}, orient="row")

    def days(self, levels: Mapping[str, tuple[float, float]]) -> pl.DataFrame:
        """Each day's irradiance-weighted mean yield, as `name`, `day` and `plain`.

        `levels` are the high power and the typical yield by name, which the records are filtered by.
        """
        days, index = np.unique(self._rows["day"].to_physical().to_numpy()[self._daylight], return_inverse=True)
        tables = [pl.DataFrame(schema={"name": pl.String, "day": pl.Int32, "plain": pl.Float64})]
        lowest, highest = _YIELD_RANGE
        for name, (high, typical) in levels.items():
            power = self._power(name)
            yields = power / self._nominal
            kept = self._kept(power, high) & (yields >= lowest * typical) & (yields <= highest * typical)
            total, irradiation = (np.bincount(index[kept], w[kept], len(days)) for w in (yields * self._poa, self._poa))
            shown = irradiation > 0
            columns = {"name": [name] * shown.sum(), "day": days[shown], "plain": total[shown] / irradiation[shown]}
            tables.append(pl.DataFrame(columns, tables[0].schema))
        return pl.concat(tables, rechunk=True).with_columns(pl.col("day").cast(pl.Date))
