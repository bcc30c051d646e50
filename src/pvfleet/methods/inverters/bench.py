"""Every laboratory log of a plant, reduced to its tables."""

from collections.abc import Callable, Mapping
from functools import partial

import polars as pl

from pvfleet.methods.inverters import energy, power_limits, tracking
from pvfleet.methods.inverters.efficiency import conversion_efficiency, efficiency_readings
from pvfleet.methods.inverters.logs import Reduction
from pvfleet.methods.inverters.sandia_model import fit_model
from pvfleet.methods.sheets import ReadSheet
from pvfleet.schemas.inverters import InverterTest
from pvfleet.schemas.tables import inverters as tables
from pvfleet.schemas.tables.base import frame

# The logs whose results need no other log, by their key in the plant file.
_INDEPENDENT_LOGS: dict[str, Callable[[pl.DataFrame, InverterTest], Reduction]] = {
    "mppt_range": tracking.mppt_range,
    "continuous_power": power_limits.continuous_power,
    "mppt_steady": tracking.steady_accuracy,
    "slow_ramp": partial(tracking.utilisation, max_interval_s=tracking.MAX_SLOW_RAMP_INTERVAL_S),
    "triangle_ramp": partial(tracking.utilisation, max_interval_s=tracking.MAX_FAST_RAMP_INTERVAL_S),
    "fast_ramp": tracking.stabilisation,
    "tare": power_limits.tare_losses,
    "temperature_foldback": power_limits.temperature_foldback,
    "over_power": power_limits.over_power,
    "inverter_yield": power_limits.inverter_yield,
}


def _reductions(role: str, test: InverterTest, read: ReadSheet) -> dict[str, Reduction]:
    """The results of one inverter model's logs, by test. A log that cannot be read has none.

    The site's irradiance is read before the logs whose efficiencies it weights, and the tare before the model's fit.
    """
    reductions = {}
    for key, reduce in _INDEPENDENT_LOGS.items():
        if (sheet := getattr(test, key)) and (result := read(f"{role}.{key}", sheet, _with_test(test, reduce))):
            reductions[key] = result
    site = None
    if profile := test.site_irradiance:
        site = read(f"{role}.site_irradiance", profile, partial(energy.site_weights, settings=profile))
        reductions |= {"site_irradiance": energy.reported_weights(site)} if site else {}

    def efficiency(log: pl.DataFrame) -> dict[str, Reduction]:
        readings = efficiency_readings(log, test)
        return {
            "efficiency": conversion_efficiency(readings, site.static if site else None),
            "sandia_model": fit_model(readings, test, reductions.get("tare", Reduction()).value("standby_power")),
        }

    reductions |= (test.efficiency and read(f"{role}.efficiency", test.efficiency, efficiency)) or {}
    totals = {}
    for key in ("static_energy", "dynamic_energy"):
        sheet = getattr(test, key)
        if sheet and (both := read(f"{role}.{key}", sheet, partial(energy.energy_efficiencies, test=test))):
            reductions[key], totals[key] = both
    if totals:
        # A dynamic log that cannot be read must not lead to the static-only figure.
        dynamic = totals.get("dynamic_energy", {}) if test.dynamic_energy else None
        reductions["site"] = energy.site_efficiency(site, totals.get("static_energy", {}), dynamic)
    return reductions


def _with_test(
    test: InverterTest, reduce: Callable[[pl.DataFrame, InverterTest], Reduction]
) -> Callable[[pl.DataFrame], Reduction]:
    return lambda log: reduce(log, test)


def as_tables(reductions: Mapping[tuple[str, str], Reduction]) -> dict[str, pl.DataFrame]:
    """Reductions by inverter and test, as tables by name."""
    parts = {
        "efficiencies": tables.EFFICIENCY,
        "curves": tables.CURVES,
        "results": tables.RESULTS,
        "traces": tables.TRACES,
    }
    return {
        table.name: frame(
            table,
            [
                {"inverter": inverter, **({"test": test} if "test" in table.columns else {}), **vars(row)}
                for (inverter, test), reduction in reductions.items()
                for row in getattr(reduction, part)
            ],
        )
        for part, table in parts.items()
    }


def bench_results(tests: Mapping[str, InverterTest], read: ReadSheet) -> dict[str, pl.DataFrame]:
    """The tables of efficiencies, curves, results and traces, by name, for all of a plant's `inverter_tests`."""
    return as_tables(
        {
            (name, key): reduction
            for name, test in tests.items()
            for key, reduction in _reductions(f"inverter_tests.{name}", test, read).items()
        }
    )
