"""A string's open-circuit voltage and its current, against the datasheet and against its sisters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pvfleet.methods.commissioning.checks import Check, Row, judged, sentences, usual, within
from pvfleet.methods.commissioning.strings import unread
from pvfleet.schemas.commissioning import Commissioning, Module

_WORDS = {1: "one module", 2: "two modules", 3: "three modules"}
_LEAST_AMPS = 0.05
_LEAST_POA = 100.0  # below it a hand-held meter says little about current


def voltage_factor(module: Module, poa: float | None, t_module: float | None) -> float | None:
    """Voc in these conditions over Voc at STC."""
    if t_module is None or module.beta_voc_pct_per_c is None:
        return None
    dimming = module.voc_per_log_irradiance * math.log((poa or 1000) / 1000)
    return 1 + module.beta_voc_pct_per_c / 100 * (t_module - 25) + dimming


def current_factor(
    module: Module, poa: float | None, t_module: float | None, per_c: float | None = None
) -> float | None:
    per_c = module.alpha_isc_pct_per_c if per_c is None else per_c
    return poa and poa / 1000 * (1 + per_c / 100 * (0 if t_module is None else t_module - 25))


@dataclass(frozen=True)
class _Comparison:
    value: float
    datasheet: float | None
    """What the datasheet expects of this string in its conditions."""
    sisters: float | None
    """What its sisters show, brought to its size and conditions."""

    def verdict(self, datasheet_pct: float, sisters_pct: float) -> str:
        limits = [(base, pct) for base, pct in ((self.datasheet, datasheet_pct), (self.sisters, sisters_pct)) if base]
        return judged(all(within(self.value / base - 1, pct) for base, pct in limits)) if limits else "invalid"

    def limit_text(self, unit: str, digits: int, datasheet_pct: float, sisters_pct: float) -> str | None:
        bases = (("datasheet", self.datasheet, datasheet_pct), ("sisters", self.sisters, sisters_pct))
        return "; ".join(f"{name} {base:.{digits}f} {unit} ± {pct:g} %" for name, base, pct in bases if base) or None

    @property
    def deviation(self) -> float:
        return self.value / (self.sisters or self.datasheet or self.value or 1) - 1


def _compared(
    rows: dict[str, Row], column: str, size: str, factor: Callable[[Row], float | None], rated: float | None, pct: float
) -> dict[str, _Comparison]:
    read = {name: row for name, row in rows.items() if row[column] is not None}
    least = 0.75 if column == "voc_v" else 0.1
    factors, sizes = {name: factor(row) for name, row in read.items()}, {name: row[size] for name, row in read.items()}
    # Where no string states its conditions or its size, all are taken to be alike.
    alike = (not any(factors.values()), not any(sizes.values()))
    scales = {name: (factors[name] or alike[0]) * (sizes[name] or alike[1]) for name in read}
    datasheet = {name: rated * scale for name, scale in scales.items() if rated and scale and not any(alike)}
    shares = {name: abs(read[name][column]) / scale for name, scale in scales.items() if scale}
    # Strings that miss the datasheet are no yardstick, however many they are.
    sound = (s for n, s in shares.items() if n not in datasheet or within(abs(read[n][column]) / datasheet[n] - 1, pct))
    # Nor are dead ones.
    best = max(shares.values(), default=0)
    middle = usual(share for share in sound if share >= 0.5 * best or datasheet)
    # Without conditions the datasheet gives no verdict, but no weather explains this much.
    if middle and rated and alike[0] and not alike[1] and not least * rated <= middle <= 1.25 * rated:
        middle = None
    return {
        name: _Comparison(abs(row[column]), datasheet.get(name), (middle and middle * scales[name]) or None)
        for name, row in read.items()
    }


def _voltage_cause(deviation: float, modules: float | None, diodes: int) -> str:
    if deviation < -0.9:
        return "The string is open: look for an unplugged connector or a blown fuse."
    off = f"{100 * abs(deviation):.1f} % {'low' if deviation < 0 else 'high'}"
    gap = abs(deviation) * (modules or 0)
    if round(gap) and abs(gap - round(gap)) <= 0.25:
        amount = _WORDS.get(round(gap), f"{round(gap)} modules")
        reversal = ", or one module reversed" if round(gap) == 2 and deviation < 0 else ""
        return f"{off}: about {amount} {'short' if deviation < 0 else 'too many'}{reversal}."
    if deviation < 0 and round(gap * diodes):
        return f"{off}: as much as {round(gap * diodes)} shorted bypass diode(s), or an insulation fault."
    return f"{off}: check the wiring, the module count and the temperature."


def voltage_checks(rows: dict[str, Row], settings: Commissioning) -> Iterator[Check]:
    module, pct = settings.module, settings.limits.voc_pct
    found = _compared(
        rows, "voc_v", "modules", lambda row: voltage_factor(module, row["poa"], row["t_module"]), module.voc_v, pct
    )
    for name, row in rows.items() if found else ():
        if name not in found:
            yield unread("voc", name, row["voc_v_text"])
            continue
        own = found[name]
        verdict = "fail" if own.value <= 5 and not own.datasheet else own.verdict(pct, pct)
        cause = _voltage_cause(own.deviation if own.value > 5 else -1, row["modules"], module.bypass_diodes)
        lack = "It needs modules, t_module and the module's voc_v and beta_voc_pct_per_c, or three strings to compare."
        note = {"fail": cause, "invalid": lack}.get(verdict)
        yield Check("voc", name, verdict, own.value, "V", own.limit_text("V", 1, pct, pct), note)
        # In a long string, a whole module is less than the limit.
        if verdict == "pass" and own.sisters and (gap := own.deviation * (row["modules"] or 0)) and abs(gap) >= 0.75:
            yield Check("module_count", name, "warn", gap, "modules", "within 0.75 of its sisters", cause)


def current_checks(rows: dict[str, Row], settings: Commissioning) -> Iterator[Check]:
    module, limits = settings.module, settings.limits
    pcts = (limits.current_datasheet_pct, limits.current_pct)
    tests = {"isc": ("isc_a", module.isc_a, None), "operating_current": ("imp_a", module.imp_a, 0.0)}
    for test, (column, rated, per_c) in tests.items():

        def factor(row: Row, per_c: float | None = per_c) -> float | None:
            return current_factor(module, row["poa"], row["t_module"], per_c)

        lit = {name: row for name, row in rows.items() if (row["poa"] or _LEAST_POA) >= _LEAST_POA}
        found = _compared(lit, column, "parallel", factor, rated, pcts[0])
        other = "imp_a" if test == "isc" else "isc_a"
        for name, row in rows.items() if any(row[column] is not None for row in rows.values()) else ():
            if row[column] is None:
                # Either kind of current will do.
                yield from [unread(test, name, row[f"{column}_text"])] if row[other] is None else ()
            elif name not in found:
                yield Check(test, name, "invalid", abs(row[column]), "A", note=f"It needs {_LEAST_POA:g} W/m².")
            else:
                own = found[name]
                verdict = "fail" if own.value < _LEAST_AMPS else own.verdict(*pcts)
                off = f"{100 * abs(own.deviation):.1f} % {'low' if own.deviation < 0 else 'high'}:"
                cause = (
                    "look for shade, dirt or a damaged module."
                    if own.deviation <= 0
                    else "check the irradiance reading."
                )
                lack = f"It needs poa and the module's {column}, or three strings to compare."
                note = {
                    "fail": sentences(off, cause) if own.value >= _LEAST_AMPS else "No current flows.",
                    "invalid": lack,
                }.get(verdict)
                yield Check(test, name, verdict, own.value, "A", own.limit_text("A", 2, *pcts), note)
