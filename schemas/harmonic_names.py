"""What power analysers call their columns."""

import re
from typing import Literal

_ORDER = r"(?<![a-z])(?P<kind>[uvi]?)h(?:arm(?:onics?)?)?[ _.#]*(?P<order>\d+)|(?P<nth>\d+)(?:st|nd|rd|th)\b"
_PHASE = r"l?([123])n?|([abc])n?"
_QUANTITIES = {"voltage": r"[uv](rms)?|vol\w*", "current": r"i(rms)?|arms|amp\w*|current"}
_FILLERS = r"pct|percent|phase|ph|n|f|av[eg]|average|mean|rms|harm(onics?)?"


def harmonic_named(header: str, quantity: Literal["voltage", "current"]) -> str | None:
    """pvfleet's name for an analyser's column, such as `h5_l2`, `thd_l2` or `voltage_l3`, or None if it has none.

    It reads headers like "L2 H05 (%)", "Volts Harmonics5 BN Avg", "U2h5", "thd_b" and "Vrms ph-n CN Avg". A header
    with any other word, such as Max, or with several phases, has no name.
    """
    text = re.sub(r"[\[(].*", "", header.lower())
    order = re.search(_ORDER, text)
    text = re.sub(_ORDER, r" \g<kind> ", text, count=1).replace("thd", " thd ")
    words = [word for word in re.findall(r"l[123]n?(?!\d)|[a-z]+|\d+", text) if not re.fullmatch(_FILLERS, word)]
    if words[:2] == ["thd", "a"] and len(words) > 2 and re.fullmatch(_PHASE, words[2]):
        words[1] = "amps"  # as in "THD A B Avg"
    phases = [match[1] or str("abc".index(match[2]) + 1) for word in words if (match := re.fullmatch(_PHASE, word))]
    other_words = [word for word in words if not re.fullmatch(f"{_PHASE}|{_QUANTITIES[quantity]}", word)]
    if len(phases) > 1 or other_words not in ([], ["thd"]) or (order and other_words):
        return None
    if order:
        number = int(order["order"] or order["nth"])
        lowest_order = 1 if quantity == "voltage" else 2
        name = f"h{number}" if lowest_order <= number < 100 else None
    elif other_words:
        name = "thd"
    else:
        says_voltage = len(words) > len(phases) and (phases or max(map(len, words)) > 1) and "harm" not in text
        name = "voltage" if quantity == "voltage" and says_voltage else None
    return name and "_".join([name, *(f"l{phase}" for phase in phases)])
