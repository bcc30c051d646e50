"""A string's open-circuit voltage and its current, against the datasheet and against its peers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from pvfleet.methods.commissioning.checks import Check, judged, sentences, usual, within
from pvfleet.methods.commissioning.sheet_rows import StringRow
from pvfleet.methods.commissioning.string_rows import current_factor, unread, voltage_factor
from pvfleet.schemas.commissioning import Commissioning

_WORDS = {1: "one module", 2: "two modules", 3: "three modules"}
_LEAST_AMPS = 0.05
_ALIKE = 1.15  # a reading with no other this near is no yardstick
_MISTYPED = 2  # times too high
_LEAST_POA = 100.0  # below it a hand-held meter says little about current


@dataclass(frozen=True)
class _Comparison:
    value: float
    datasheet: float | None
    """What the datasheet expects of this string in its conditions."""
    peers: float | None
    """What its peers show, brought to its size and conditions."""
    plant: float | None
    """The same of all groups together."""

    def verdict(self, datasheet_pct: float, sisters_pct: float) -> str:
        limits = [(base, pct) for base, pct in ((self.datasheet, datasheet_pct), (self.peers, sisters_pct)) if base]
        if not limits or self.deviation > _MISTYPED:
            return "invalid"
        return judged(all(within(self.value / base - 1, pct) for base, pct in limits))

    def lack(self, needed: str) -> str:
        if self.deviation > _MISTYPED:
            return "It is far too high. Check how it was typed."
        return f"It needs {needed}, or three strings of one group to compare."

    def limit_text(self, unit: str, digits: int, datasheet_pct: float, sisters_pct: float) -> str | None:
        bases = (("datasheet", self.datasheet, datasheet_pct), ("peers", self.peers, sisters_pct))
        return "; ".join(f"{name} {base:.{digits}f} {unit} ± {pct:g} %" for name, base, pct in bases if base) or None

    @property
    def deviation(self) -> float:
        return self.value / (self.peers or self.datasheet or self.value or 1) - 1


def _yardstick(shares: dict[str, float], datasheet: dict[str, float], pct: float) -> float | None:
    """The median of the strings that can be one: none that miss the datasheet, and no dead or mistyped ones."""
    sound = sorted(s for name, s in shares.items() if name not in datasheet or within(s / datasheet[name] - 1, pct))
    best = max((low for low, high in pairwise(sound) if high <= _ALIKE * low), default=0)
    return usual(share for share in sound if share >= 0.5 * best or datasheet)


def _groups(rows: dict[str, StringRow]) -> list[list[str]]:
    """The strings that are in the same irradiance (6.4.6.2.1)."""
    by = "group" if any(row.group for row in rows.values()) else None
    by = by or (None if any(row.poa for row in rows.values()) else "box")
    groups: dict[str | None, list[str]] = {}
    for name, row in rows.items():
        groups.setdefault(getattr(row, by) if by else None, []).append(name)
    return list(groups.values())


def _compared(
    rows: dict[str, StringRow],
    column: str,
    size: str,
    factor: Callable[[StringRow], float | None],
    rated: float | None,
    pct: float,
) -> dict[str, _Comparison]:
    read = {name: row for name, row in rows.items() if row.number(column) is not None}
    least = 0.75 if column == "voc_v" else 0.1
    values = {name: abs(row.number(column) or 0) for name, row in read.items()}
    factors = {name: factor(row) for name, row in read.items()}
    sizes = {name: row.number(size) for name, row in read.items()}
    # Where no string states its conditions or its size, all are taken to be alike.
    alike = (not any(factors.values()), not any(sizes.values()))
    scales = {name: (factors[name] or alike[0]) * (sizes[name] or alike[1]) for name in read}
    shares = {name: values[name] / scale for name, scale in scales.items() if scale}
    datasheet = dict.fromkeys(shares, rated) if rated and not any(alike) else {}
    # Without conditions the datasheet gives no verdict, but no weather explains this much.
    low, high = (least * rated, 1.25 * rated) if rated and alike[0] and not alike[1] else (0, math.inf)
    possible = {name: share for name, share in shares.items() if share <= _ALIKE * high}
    of_plant, found = _yardstick(possible, datasheet, pct), {}
    for group in _groups(read):
        own = {name: possible[name] for name in group if name in possible}
        middle = _yardstick(own, datasheet, pct)
        # A group too small to stand alone is in the plant's irradiance if one of its strings shows that.
        if not middle and of_plant and any(within(share / of_plant - 1, pct) for share in own.values()):
            middle = of_plant
        middle = middle if middle and low <= middle <= high else None
        for name in group:
            expected = ((base or 0) * scales[name] or None for base in (datasheet.get(name), middle, of_plant))
            found[name] = _Comparison(values[name], *expected)
    return found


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


def voltage_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """Each string's Voc in V passes if |measured / expected − 1| is within the limit.

    Expected is modules × Voc_STC × `voltage_factor`, and also the median of its peer strings.
    Source: IEC 62446-1, as in 6.4.5 of the Bahrain guidelines.
    """
    module, pct = settings.module, settings.limits.voc_pct
    found = _compared(
        rows, "voc_v", "modules", lambda row: voltage_factor(module, row.poa, row.t_module), module.voc_v, pct
    )
    for name, row in rows.items() if found else ():
        if name not in found:
            yield unread("voc", name, row.text("voc_v"))
            continue
        own = found[name]
        verdict = "fail" if own.value <= 5 and not own.datasheet else own.verdict(pct, pct)
        cause = _voltage_cause(own.deviation if own.value > 5 else -1, row.modules, module.bypass_diodes)
        lack = own.lack("modules, t_module and the module's voc_v and beta_voc_pct_per_c")
        note = {"fail": cause, "invalid": lack}.get(verdict)
        yield Check("voc", name, verdict, own.value, "V", own.limit_text("V", 1, pct, pct), note)
        # In a long string, a whole module is less than the limit.
        if verdict == "pass" and own.peers and (gap := own.deviation * (row.modules or 0)) and abs(gap) >= 0.75:
            yield Check("module_count", name, "warn", gap, "modules", "within 0.75 of its peers", cause)
        elif verdict == "pass" and own.plant and not own.datasheet and not within(own.value / own.plant - 1, pct):
            note = f"Its group agrees, but the plant's other strings show {own.plant:.1f} V."
            yield Check("module_count", name, "warn", own.value, "V", note=note)


def current_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """Each string's Isc or operating current in A passes if |measured / expected − 1| is within the limit.

    Expected is parallel strings × I_STC × `current_factor`, and also the median of its peer strings.
    Source: IEC 62446-1, as in 6.4.6 of the Bahrain guidelines.
    """
    module, limits = settings.module, settings.limits
    pcts = (limits.current_datasheet_pct, limits.current_pct)
    tests = {"isc": ("isc_a", module.isc_a, None), "operating_current": ("imp_a", module.imp_a, 0.0)}
    for test, (column, rated, per_c) in tests.items():

        def factor(row: StringRow, per_c: float | None = per_c) -> float | None:
            return current_factor(module, row.poa, row.t_module, per_c)

        lit = {name: row for name, row in rows.items() if (row.poa or _LEAST_POA) >= _LEAST_POA}
        found = _compared(lit, column, "parallel", factor, rated, pcts[0])
        other = "imp_a" if test == "isc" else "isc_a"
        for name, row in rows.items() if any(row.number(column) is not None for row in rows.values()) else ():
            if (amps := row.number(column)) is None:
                # Either kind of current will do.
                yield from [unread(test, name, row.text(column))] if row.number(other) is None else ()
            elif name not in found:
                yield Check(test, name, "invalid", abs(amps), "A", note=f"It needs {_LEAST_POA:g} W/m².")
            else:
                own = found[name]
                verdict = "fail" if own.value < _LEAST_AMPS else own.verdict(*pcts)
                off = f"{100 * abs(own.deviation):.1f} % {'low' if own.deviation < 0 else 'high'}:"
                cause = (
                    "look for shade, soiling or a damaged module."
                    if own.deviation <= 0
                    else "check the irradiance reading."
                )
                lack = own.lack(f"poa and the module's {column}")
                note = {
                    "fail": sentences(off, cause) if own.value >= _LEAST_AMPS else "No current flows.",
                    "invalid": lack,
                }.get(verdict)
                yield Check(test, name, verdict, own.value, "A", own.limit_text("A", 2, *pcts), note)
