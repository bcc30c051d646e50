"""The Sandia inverter model, fitted by pvlib and written as a library file."""

import csv
import io
import warnings
from collections.abc import Mapping

import numpy as np
import polars as pl

from pvfleet.methods.inverters.efficiency import VOLTAGES
from pvfleet.methods.inverters.logs import Reduction, role_of
from pvfleet.schemas.inverters import InverterTest

_MIN_LEVELS = 3
"""The Sandia inverter model is fitted only if each of the three DC voltages has at least this many power levels."""
# Each column of SAM's library: its unit, and SAM's own name for it.
_LIBRARY = {
    "Vac": ("V", "inv_snl_ac_voltage"),
    "Pso": ("W", "inv_snl_pso"),
    "Paco": ("W", "inv_snl_paco"),
    "Pdco": ("W", "inv_snl_pdco"),
    "Vdco": ("V", "inv_snl_vdco"),
    "C0": ("1/W", "inv_snl_c0"),
    "C1": ("1/V", "inv_snl_c1"),
    "C2": ("1/V", "inv_snl_c2"),
    "C3": ("1/V", "inv_snl_c3"),
    "Pnt": ("W", "inv_snl_pnt"),
    "Vdcmax": ("V", "inv_snl_vdcmax"),
    "Idcmax": ("A", "inv_snl_idcmax"),
    "Mppt_low": ("V", "inv_snl_mppt_low"),
    "Mppt_high": ("V", "inv_snl_mppt_hi"),
}


def fit_model(readings: pl.DataFrame, test: InverterTest, standby_w: float | None) -> Reduction:
    """The parameters of the Sandia inverter model, with power in W and voltage in V.

    P_ac = (P_aco / (A − B) − C·(A − B))·(P_dc − B) + C·(P_dc − B)², where A, B and C are linear in V_dc − V_dco.
    Takes `efficiency_readings`, and uses those at the main air temperature that are not in foldback. The limits of
    voltage and current are those of the test, and `rms_error` is in points of efficiency.
    Source: King et al. (2007), by pvlib's `fit_sandia`.
    """
    from pvlib.inverter import fit_sandia, sandia

    names = dict(zip("ABC", VOLTAGES, strict=True))
    voltage = pl.Series([names.get(role_of(name) or "") for name in readings["base"]], dtype=pl.String)
    rows = readings.with_columns(voltage=voltage).filter("is_main", ~pl.col("foldback"))
    rows = rows.drop_nulls(["voltage", "dc_voltage"])
    result = Reduction()
    levels = rows.group_by("voltage").agg(pl.col("level_pct").n_unique(), pl.col("dc_voltage").mean().round())
    if levels.filter(pl.col("level_pct") >= _MIN_LEVELS)["dc_voltage"].n_unique() < len(VOLTAGES):
        result.report(
            "Paco", None, "W", note="The fit needs dc_voltage, and three levels at each of Vmin, Vnom and Vmax."
        )
        return result
    ac, dc, volts = (
        1000 * rows["ac_power"].to_numpy(),
        1000 * rows["dc_power"].to_numpy(),
        rows["dc_voltage"].to_numpy(),
    )
    tare = standby_w if test.night_tare_w is None else test.night_tare_w
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit_sandia(ac, dc, volts, rows["voltage"].to_numpy(), 1000 * test.rated_ac_kw, tare or 0.0)
    if not np.isfinite(list(model.values())).all():
        result.report("Paco", None, "W", note="The model does not fit these readings.")
        return result
    nominal_current = model["Pdco"] / model["Vdco"]
    model |= {"Vdcmax": volts.max(), "Idcmax": nominal_current, "Mppt_low": volts.min(), "Mppt_high": volts.max()}
    model |= {"Vac": test.ac_voltage_v} if test.ac_voltage_v else {}
    for name, (unit, _) in _LIBRARY.items():
        if name in model:
            unmeasured = name == "Pnt" and tare is None
            result.report(
                name, float(model[name]), unit, note="Not measured. Set night_tare_w." if unmeasured else None
            )
    misfit = (sandia(volts, dc, model) - np.minimum(ac, model["Paco"])) / dc
    result.report("rms_error", 100 * float(np.sqrt(np.mean(misfit**2))), "points")
    return result


def library_file(name: str, parameters: Mapping[str, float]) -> bytes:
    """The parameters as a CSV file in the form of SAM's inverter library, which pvlib's `retrieve_sam` reads too."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            ["Name", *_LIBRARY],
            ["Units", *(unit for unit, _ in _LIBRARY.values())],
            ["[0]", *(variable for _, variable in _LIBRARY.values())],
            [name, *(parameters.get(key, 0) for key in _LIBRARY)],
        ]
    )
    return text.getvalue().encode()
