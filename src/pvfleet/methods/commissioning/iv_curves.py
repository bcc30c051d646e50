"""Category 2: I-V curves against the nameplate and against each other."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import listed
from pvfleet.methods.commissioning.checks import ALL, Check, pass_or_fail, peer_median, sentences, within
from pvfleet.methods.commissioning.iv_shape import Curve, main_points
from pvfleet.methods.commissioning.sheet_rows import StringRow, sheet_rows
from pvfleet.methods.commissioning.string_rows import (
    PLAUSIBLE,
    current_factor,
    typo_note,
    voltage_factor,
    with_conditions,
)
from pvfleet.schemas.commissioning import Commissioning, Limits

_POINTS_SHOWN, _CURVES_SHOWN = 60, 200  # in the chart: points of each curve, and curves


@dataclass(kw_only=True)
class TracedString(StringRow):
    """A curve's conditions, and its main points as measured and at STC."""

    string: str
    vmp_v: float
    pmax_w: float
    fill_factor: float
    series_ohm: float
    shunt_ohm: float | None
    step_pct: float
    isc_stc_a: float | None = None
    voc_stc_v: float | None = None
    pmax_stc_w: float | None = None


@dataclass
class Curves:
    """All that a sheet of I-V curves gives."""

    checks: list[Check] = field(default_factory=list)
    rows: list[TracedString] = field(default_factory=list)
    points: list[pl.DataFrame] = field(default_factory=list)
    """Thinned out for the chart."""


def _shape_check(name: str, curve: Curve, poa: float | None, limits: Limits) -> Check:
    """A warning if the curve has a step, a high series resistance or a low shunt resistance.

    Both resistances are compared with Voc / Isc, so that the limits suit a string of any size. The shunt resistance of
    a stepped curve is not judged. A curve that was traced in weak irradiance is invalid.
    Source: 6.5.2.4 of the Bahrain guidelines. The limits on steps and resistances are ours.
    """
    characteristic_ohm = curve.voc_v / curve.isc_a
    is_stepped = curve.step_pct > limits.iv_step_pct
    flags = sentences(
        is_stepped and f"A step of {curve.step_pct:.0f} % of Isc: shade, soiling, mismatch or a damaged cell.",
        100 * curve.series_ohm > limits.iv_series_pct * characteristic_ohm
        and f"High series resistance ({in_digits(curve.series_ohm, 3)} Ω at Voc): check connectors and cable.",
        not is_stepped
        and curve.shunt_ohm
        and curve.shunt_ohm < limits.iv_shunt_ratio * characteristic_ohm
        and f"Low shunt resistance ({in_digits(curve.shunt_ohm, 3)} Ω): damaged cells, or mismatch.",
    )
    if poa is not None and poa <= limits.iv_shape_least_poa:
        again = f"Trace it again above {limits.iv_shape_least_poa:g} W/m²."
        return Check("iv_shape", name, "invalid", curve.fill_factor, "fill factor", note=sentences(flags, again))
    return Check(
        "iv_shape", name, "warn" if flags else "pass", curve.fill_factor, "fill factor", "no step or slope", flags
    )


def _at_stc(row: TracedString, settings: Commissioning, gamma: float | None) -> TracedString:
    """Isc in A, Voc in V and Pmax in W at STC: each as measured, over its factor for irradiance and temperature.

    Pmax_STC = Pmax / ((G/1000)·(1 + γ (T − 25)/100)). See `voltage_factor` and `current_factor` for the others.
    Source: 6.5.2.3 of the Bahrain guidelines.
    """
    poa, t_module, module = row.poa, row.t_module, settings.module
    if poa is None or t_module is None or poa < settings.limits.iv_least_poa:
        return row

    def at_stc(measured: float | None, factor: float | None) -> float | None:
        return measured / factor if factor and measured is not None else None

    return replace(
        row,
        isc_stc_a=at_stc(row.isc_a, current_factor(module, poa, t_module)),
        voc_stc_v=at_stc(row.voc_v, voltage_factor(module, poa, t_module)),
        pmax_stc_w=at_stc(row.pmax_w, gamma and current_factor(module, poa, t_module, gamma)),
    )


def _power_checks(rows: list[TracedString], settings: Commissioning) -> Iterator[Check]:
    """Each curve's power at STC against the nameplate (`iv_power`) and against its peers (`iv_sisters`).

    Power per module may differ from the nameplate by the module's tolerance plus the tracer's accuracy. Lower power
    fails. Higher power is invalid, since it points to the irradiance sensor. The peers are the strings of the same
    `group` that meet the nameplate. If no curve states its modules, the strings are taken to be equally long.
    Curves without any irradiance or temperature give no test of power, unless `also_required` names `iv_power`.
    Source: 6.5.2.3 and 6.5.2.4 of the Bahrain guidelines.
    """
    module, limits = settings.module, settings.limits
    allowed_pct = module.tolerance_pct + limits.iv_tracer_pct
    has_counts = any(row.modules for row in rows)
    modules = {row.string: (row.modules or (not has_counts)) * (row.parallel or 1) for row in rows}
    module_w = {r.string: r.pmax_stc_w / modules[r.string] for r in rows if r.pmax_stc_w and modules[r.string]}
    rated_w = module.pmax_w if has_counts else None
    if rows and not any(row.poa or row.t_module for row in rows) and "iv_power" not in settings.also_required:
        why = "The curves have no irradiance or temperature, so they give Voc and Isc, and no test of power (6.5.2.2)."
        yield Check("iv_power", ALL, "info", note=why)
        return
    peers = {name: watts for name, watts in module_w.items() if not rated_w or within(watts / rated_w - 1, allowed_pct)}
    medians_w = {
        group: peer_median(peers[r.string] for r in rows if r.group == group and r.string in peers)
        for group in {row.group for row in rows}
    }
    for row in rows:
        name, power, median_w = row.string, row.pmax_stc_w, medians_w[row.group]
        note: str | None
        if row.poa is not None and row.poa < limits.iv_least_poa:
            note = f"Traced at {row.poa:g} W/m², and needs {limits.iv_least_poa:g}."
            yield Check("iv_power", name, "invalid", note=note)
        elif name not in module_w or not rated_w:
            lacking = [column for column in ("poa", "t_module", "modules") if row.number(column) is None]
            lacking += ["module.pmax_w"] * (not module.pmax_w)
            note = f"It needs {listed(lacking) or 'module.gamma_pct_per_c'}."
            yield Check("iv_power", name, "invalid", power, "W at STC", note=note)
        else:
            deviation = module_w[name] / rated_w - 1
            verdict = "pass" if within(deviation, allowed_pct) else "fail" if deviation < 0 else "invalid"
            note = sentences(f"{100 * deviation:+.1f} %.", verdict == "invalid" and "Check the irradiance sensor.")
            limit = f"{rated_w * modules[name]:,.0f} W ± {allowed_pct:g} %"
            yield Check("iv_power", name, verdict, power, "W at STC", limit, note)
        if median_w and name in module_w:
            deviation, peers_pct = module_w[name] / median_w - 1, limits.iv_sisters_pct
            verdict = pass_or_fail(within(deviation, peers_pct))
            limit = f"{median_w * modules[name]:,.0f} W ± {peers_pct:g} %"
            yield Check("iv_sisters", name, verdict, power, "W at STC", limit, f"{100 * deviation:+.1f} %.")


def _named(sheet: pl.DataFrame) -> pl.DataFrame:
    """The sheet with a name in `string` that is unique to each curve.

    A file without that column is one curve. A name that comes in several boxes or files is prefixed with the box or
    the file. A file's folder counts as its box.
    """
    name = pl.col("string").forward_fill().over("file") if "string" in sheet.columns else pl.lit(None, pl.String)
    sheet = sheet.with_columns(string=pl.coalesce(name, "file"))
    for place in ("box", "file"):
        is_shared = pl.col(place).n_unique().over("string") > 1
        longer = pl.concat_str(place, "string", separator=" ", ignore_nulls=True)
        sheet = sheet.with_columns(string=pl.when(is_shared).then(longer).otherwise("string"))
    return sheet.with_columns(box=pl.coalesce("box", pl.col("file").str.extract(r"(.*)/")))


def curve_checks(sheet: pl.DataFrame, settings: Commissioning, system_gamma: float | None) -> Curves:
    """The main points of each I-V curve on a sheet, and the checks of its power and shape.

    Takes a row for each point, with `voltage` in V, `current` in A, and the curve's name and conditions. A curve with
    a mistyped condition, or whose points cannot be analysed, gives only an invalid `iv_power` check.
    """
    result, gamma = Curves(), settings.module.gamma_pct_per_c or system_gamma
    for (string,), points in _named(with_conditions(sheet)).group_by("string", maintain_order=True):
        stated = sheet_rows(StringRow, points.unique([f"{name}_text" for name in PLAUSIBLE], maintain_order=True))
        typo = next((typo for row in stated for name in PLAUSIBLE if (typo := typo_note(row, name))), None)
        curve = typo or main_points(points["voltage"].to_numpy(), points["current"].to_numpy())
        if isinstance(curve, str):
            result.checks.append(Check("iv_power", str(string), "invalid", note=curve))
            continue
        conditions = pl.col("poa", "t_module").mean(), pl.col("modules", "parallel", "group", "box").max()
        row = TracedString(string=str(string), **points.select(conditions).row(0, named=True), **vars(curve))
        row.modules, row.parallel = row.modules or settings.modules_per_string, row.parallel or 1
        result.rows.append(_at_stc(row, settings, gamma))
        result.checks.append(_shape_check(str(string), curve, row.poa, settings.limits))
        if len(result.rows) <= _CURVES_SHOWN:
            thinned = points.select("string", voltage_v=pl.col("voltage").abs(), current_a="current").sort("voltage_v")
            every = -(-points.height // _POINTS_SHOWN)
            result.points.append(thinned.reverse().gather_every(every).reverse())
    result.checks += _power_checks(result.rows, settings)
    return result
