"""A string's open-circuit voltage and its current, against the datasheet and against its peers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from pvfleet.methods.commissioning.checks import Check, pass_or_fail, peer_median, sentences, within
from pvfleet.methods.commissioning.sheet_rows import StringRow
from pvfleet.methods.commissioning.string_rows import MAX_STRAY_V, current_factor, voltage_factor, without_reading
from pvfleet.schemas.commissioning import Commissioning

_MIN_CURRENT_A = 0.05
"""A string with less current than this, in A, fails as carrying none."""
_MIN_IRRADIANCE_W_M2 = 100.0
"""A string's current is judged only from this irradiance up, in W/m². Below it a hand-held meter says little."""
_MAX_PLAUSIBLE_EXCESS = 2
"""A Voc or current that exceeds its expected value by more than this multiple of that value is invalid, as a typing
error."""
_MIN_MODULE_COUNT_GAP = 0.75
"""A string whose Voc passes gets a warning if it differs from its peers by the voltage of this many modules or more. In
a long string, a whole module is less than the limit on Voc."""
_MIN_PEER_SHARE_OF_BEST = 0.5
"""Without a datasheet value to compare with, a string counts as a peer only if it reaches this share of the best
confirmed reading. That keeps dead strings out of the median."""
_MAX_CONFIRMING_RATIO = 1.15
"""A string's reading is confirmed if the next higher one is at most this multiple of it. A lone high reading may be
mistyped."""
_MIN_SHARE_OF_RATED = {"voc_v": 0.75, "isc_a": 0.1, "imp_a": 0.1}
"""On a sheet without irradiance or temperature, the peers' median is used only if it reaches this share of the
datasheet's value. No weather explains less."""
_MAX_SHARE_OF_RATED = 1.25
"""On a sheet without irradiance or temperature, the peers' median is used only up to this multiple of the datasheet's
value. No weather explains more."""
_OPEN_STRING_DEVIATION = -0.9  # a Voc further below the expected one is described as an open string
_WHOLE_MODULE_TOLERANCE = 0.25  # in modules; a gap in Voc this near a whole number of them is described as that
_MODULES_IN_WORDS = {1: "one module", 2: "two modules", 3: "three modules"}


@dataclass(frozen=True)
class _Comparison:
    """One string's reading in V or A, and the values that are expected of it. Those that are not known are None."""

    value: float
    datasheet: float | None
    """What the datasheet expects of this string in its conditions."""
    peers: float | None
    """The median of its group, brought to its size and conditions."""
    plant: float | None
    """The median of all groups together, brought to its size and conditions."""

    def verdict(self, datasheet_pct: float, peers_pct: float) -> str:
        """Pass if the reading is within the limit of the datasheet and of its peers, as far as those are known."""
        limits = [(base, pct) for base, pct in ((self.datasheet, datasheet_pct), (self.peers, peers_pct)) if base]
        if not limits or self.deviation > _MAX_PLAUSIBLE_EXCESS:
            return "invalid"
        return pass_or_fail(all(within(self.value / base - 1, pct) for base, pct in limits))

    def why_invalid(self, needed: str) -> str:
        if self.deviation > _MAX_PLAUSIBLE_EXCESS:
            return "It is far too high. Check how it was typed."
        return f"It needs {needed}, or three strings of one group to compare."

    def limit_text(self, unit: str, digits: int, datasheet_pct: float, peers_pct: float) -> str | None:
        bases = (("datasheet", self.datasheet, datasheet_pct), ("peers", self.peers, peers_pct))
        return "; ".join(f"{name} {base:.{digits}f} {unit} ± {pct:g} %" for name, base, pct in bases if base) or None

    @property
    def deviation(self) -> float:
        """How far the reading is from its peers, or else from the datasheet, as a fraction."""
        return self.value / (self.peers or self.datasheet or self.value or 1) - 1


def _healthy_median(normalised: dict[str, float], datasheet: dict[str, float], limit_pct: float) -> float | None:
    """The median of the strings that meet the datasheet, so that bad strings do not fail good ones.

    Without a datasheet, it is the median of the strings that are not dead beside the best confirmed reading.
    """
    candidates = sorted(
        value
        for name, value in normalised.items()
        if name not in datasheet or within(value / datasheet[name] - 1, limit_pct)
    )
    best = max((low for low, high in pairwise(candidates) if high <= _MAX_CONFIRMING_RATIO * low), default=0)
    return peer_median(value for value in candidates if value >= _MIN_PEER_SHARE_OF_BEST * best or datasheet)


def _peer_groups(rows: dict[str, StringRow]) -> list[list[str]]:
    """The names of the strings that can be compared with each other (6.4.6.2.1 of the Bahrain guidelines).

    They go by `group` if the sheet has one. Otherwise all are one group if irradiance was read, and else each `box` is.
    """
    by = "group" if any(row.group for row in rows.values()) else None
    by = by or (None if any(row.poa for row in rows.values()) else "box")
    groups: dict[str | None, list[str]] = {}
    for name, row in rows.items():
        groups.setdefault(getattr(row, by) if by else None, []).append(name)
    return list(groups.values())


def _compared(
    rows: dict[str, StringRow],
    column: str,
    size_column: str,
    factor: Callable[[StringRow], float | None],
    rated: float | None,
    limit_pct: float,
) -> dict[str, _Comparison]:
    """What is expected of each string that has a reading in `column`, by name.

    A reading is normalised to one module at STC: it is divided by the count in `size_column`, and by the `factor` for
    its conditions. The datasheet's value, `rated`, and the medians of the normalised readings are then scaled back to
    each string. A string is a peer only if it is within `limit_pct` of the datasheet.
    """
    measured = {name: row for name, row in rows.items() if row.number(column) is not None}
    values = {name: abs(row.number(column) or 0) for name, row in measured.items()}
    factors = {name: factor(row) for name, row in measured.items()}
    sizes = {name: row.number(size_column) for name, row in measured.items()}
    # Where no string states its conditions or its size, all are taken to be alike, and that part of the scale is 1.
    no_conditions, no_sizes = not any(factors.values()), not any(sizes.values())
    scales = {name: (factors[name] or no_conditions) * (sizes[name] or no_sizes) for name in measured}
    normalised = {name: values[name] / scale for name, scale in scales.items() if scale}
    datasheet = dict.fromkeys(normalised, rated) if rated and not (no_conditions or no_sizes) else {}
    low, high = 0.0, math.inf
    if rated and no_conditions and not no_sizes:
        # Without conditions the datasheet gives no verdict, but it still bounds what the peers can show.
        low, high = _MIN_SHARE_OF_RATED[column] * rated, _MAX_SHARE_OF_RATED * rated
    plausible = {name: value for name, value in normalised.items() if value <= _MAX_CONFIRMING_RATIO * high}
    plant_median, comparisons = _healthy_median(plausible, datasheet, limit_pct), {}
    for group in _peer_groups(measured):
        in_group = {name: plausible[name] for name in group if name in plausible}
        median = _healthy_median(in_group, datasheet, limit_pct)
        # A group with too few peers takes the plant's median, if one of its strings shows the same irradiance.
        if not median and plant_median and any(within(v / plant_median - 1, limit_pct) for v in in_group.values()):
            median = plant_median
        median = median if median and low <= median <= high else None
        for name in group:
            expected = ((base or 0) * scales[name] or None for base in (datasheet.get(name), median, plant_median))
            comparisons[name] = _Comparison(values[name], *expected)
    return comparisons


def _voltage_cause(deviation: float, modules: float | None, diodes: int) -> str:
    """The likely cause of a deviation of Voc: an open string, a miscount of modules, or shorted bypass diodes."""
    if deviation < _OPEN_STRING_DEVIATION:
        return "The string is open: look for an unplugged connector or a blown fuse."
    off = f"{100 * abs(deviation):.1f} % {'low' if deviation < 0 else 'high'}"
    gap = abs(deviation) * (modules or 0)
    if round(gap) and abs(gap - round(gap)) <= _WHOLE_MODULE_TOLERANCE:
        amount = _MODULES_IN_WORDS.get(round(gap), f"{round(gap)} modules")
        reversal = ", or one module reversed" if round(gap) == 2 and deviation < 0 else ""
        return f"{off}: about {amount} {'short' if deviation < 0 else 'too many'}{reversal}."
    if deviation < 0 and round(gap * diodes):
        return f"{off}: as much as {round(gap * diodes)} shorted bypass diode(s), or an insulation fault."
    return f"{off}: check the wiring, the module count and the temperature."


def voltage_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """Each string's Voc in V passes if |measured / expected − 1| is within the limit.

    Expected is modules × Voc_STC × `voltage_factor`, and also the median of its peer strings. A string that passes gets
    a `module_count` warning if it is about a module off its peers. Without a datasheet value, it also gets one if it
    agrees with its group but not with the plant.
    Source: IEC 62446-1, as in 6.4.5 of the Bahrain guidelines.
    """
    module, pct = settings.module, settings.limits.voc_pct
    comparisons = _compared(
        rows, "voc_v", "modules", lambda row: voltage_factor(module, row.poa, row.t_module), module.voc_v, pct
    )
    if not comparisons:
        return
    for name, row in rows.items():
        if name not in comparisons:
            yield without_reading("voc", name, row.text("voc_v"))
            continue
        voc = comparisons[name]
        verdict = "fail" if voc.value <= MAX_STRAY_V and not voc.datasheet else voc.verdict(pct, pct)
        cause = _voltage_cause(voc.deviation if voc.value > MAX_STRAY_V else -1, row.modules, module.bypass_diodes)
        why_invalid = voc.why_invalid("modules, t_module and the module's voc_v and beta_voc_pct_per_c")
        note = {"fail": cause, "invalid": why_invalid}.get(verdict)
        yield Check("voc", name, verdict, voc.value, "V", voc.limit_text("V", 1, pct, pct), note)
        if verdict != "pass":
            continue
        gap_modules = voc.deviation * (row.modules or 0)
        if voc.peers and abs(gap_modules) >= _MIN_MODULE_COUNT_GAP:
            limit = f"within {_MIN_MODULE_COUNT_GAP:g} of its peers"
            yield Check("module_count", name, "warn", gap_modules, "modules", limit, cause)
        elif voc.plant and not voc.datasheet and not within(voc.value / voc.plant - 1, pct):
            note = f"Its group agrees, but the plant's other strings show {voc.plant:.1f} V."
            yield Check("module_count", name, "warn", voc.value, "V", note=note)


def _current_cause(current: _Comparison) -> str | None:
    """What to look for in a string whose current fails."""
    if current.value < _MIN_CURRENT_A:
        return "No current flows."
    off = f"{100 * abs(current.deviation):.1f} % {'low' if current.deviation < 0 else 'high'}:"
    if current.deviation <= 0:
        return sentences(off, "look for shade, soiling or a damaged module.")
    return sentences(off, "check the irradiance reading.")


def current_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """Each string's Isc or operating current in A passes if |measured / expected − 1| is within the limit.

    Expected is parallel strings × I_STC × `current_factor`, and also the median of its peer strings. The operating
    current is not corrected for temperature. A string needs only one of the two currents.
    Source: IEC 62446-1, as in 6.4.6 of the Bahrain guidelines.
    """
    module, limits = settings.module, settings.limits
    limits_pct = (limits.current_datasheet_pct, limits.current_pct)
    tests = {"isc": ("isc_a", module.isc_a, None), "operating_current": ("imp_a", module.imp_a, 0.0)}
    bright_enough = {name: row for name, row in rows.items() if not row.poa or row.poa >= _MIN_IRRADIANCE_W_M2}
    for test, (column, rated, pct_per_c) in tests.items():
        if all(row.number(column) is None for row in rows.values()):
            continue

        def factor(row: StringRow, pct_per_c: float | None = pct_per_c) -> float | None:
            return current_factor(module, row.poa, row.t_module, pct_per_c)

        comparisons = _compared(bright_enough, column, "parallel", factor, rated, limits.current_datasheet_pct)
        other_column = "imp_a" if test == "isc" else "isc_a"
        for name, row in rows.items():
            if (amps := row.number(column)) is None:
                if row.number(other_column) is None:
                    yield without_reading(test, name, row.text(column))
            elif name not in comparisons:
                yield Check(test, name, "invalid", abs(amps), "A", note=f"It needs {_MIN_IRRADIANCE_W_M2:g} W/m².")
            else:
                current = comparisons[name]
                verdict = "fail" if current.value < _MIN_CURRENT_A else current.verdict(*limits_pct)
                why_invalid = current.why_invalid(f"poa and the module's {column}")
                note = {"fail": _current_cause(current), "invalid": why_invalid}.get(verdict)
                yield Check(test, name, verdict, current.value, "A", current.limit_text("A", 2, *limits_pct), note)
