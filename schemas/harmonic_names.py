"""What power analysers call their columns."""

import re
from typing import Literal

_ORDER = r"(?<![a-z])(?P<kind>[uvi]?)h(?:arm(?:onics?)?)?[ _.#]*(?P<order>\d+)|(?P<nth>\d+)(?:st|nd|rd|th)\b"
_PHASE = r"l?([123])n?|([abc])n?"
_QUANTITIES = {"voltage": r"[uv](rms)?|vol\w*", "current": r"i(rms)?|arms|amp\w*|current"}
_FILLERS = r"pct|percent|phase|ph|n|f|av[eg]|average|mean|rms|harm(onics?)?"


def harmonic_named(header: str, quantity: Literal["voltage", "current"]) -> str | None:
    """As in h5_l2, "L2 H05 (%)", "Volts Harmonics5 BN Avg", U2h5, thd_b or "Vrms ph-n CN Avg".

    A column with any other word, such as Max, has no name.
    """
    text = re.sub(r"[\[(].*", "", header.lower())
    order = re.search(_ORDER, text)
    text = re.sub(_ORDER, r" \g<kind> ", text, count=1).replace("thd", " thd ")
    words = [word for word in re.findall(r"l[123]n?(?!\d)|[a-z]+|\d+", text) if not re.fullmatch(_FILLERS, word)]
    if words[:2] == ["thd", "a"] and len(words) > 2 and re.fullmatch(_PHASE, words[2]):
        words[1] = "amps"  # as in "THD A B Avg"
    phases = [found[1] or str("abc".index(found[2]) + 1) for w in words if (found := re.fullmatch(_PHASE, w))]
    rest = [word for word in words if not re.fullmatch(f"{_PHASE}|{_QUANTITIES[quantity]}", word)]
    if len(phases) > 1 or rest not in ([], ["thd"]) or (order and rest):
        return None
    if order:
        number = int(order["order"] or order["nth"])
        name = f"h{number}" if (1 if quantity == "voltage" else 2) <= number < 100 else None
    elif rest:
        name = "thd"
    else:
        says_voltage = len(words) > len(phases) and (phases or max(map(len, words)) > 1) and "harm" not in text
        name = "voltage" if quantity == "voltage" and says_voltage else None
    return name and "_".join([name, *(f"l{phase}" for phase in phases)])
