"""Recognising units as people spell them. Nothing is converted unasked: this serves labels and warnings."""

import math
import re
import unicodedata
from collections import Counter
from functools import lru_cache

Dimension = frozenset[tuple[str, int]]

_PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6, "G": 9}
_SYMBOLS = re.findall(r"\S+", "s m g V A W J N K C F H T S L l Hz Pa Ah As Wh Nm bar rad ohm Ohm Ω")
# Spellings in any letter case, each with its size in another unit.
_WORDS = {
    r"nanos(econds?)?|nsecs?": (1, "ns"),
    r"micros(ec(ond)?s?)?|[uμ]secs?": (1, "us"),
    r"millis(ec(ond)?s?)?|msecs?": (1, "ms"),
    r"sec(ond)?s?": (1, "s"),
    r"min(ute)?s?": (60, "s"),
    r"h|h(ou)?rs?": (3600, "s"),
    r"d|days?": (86_400, "s"),
    r"v|volts?": (1, "V"),
    r"amp(ere)?s?": (1, "A"),
    r"mv|millivolts?": (1, "mV"),
    r"ma|milliamp(ere)?s?": (1, "mA"),
    r"watts?": (1, "W"),
    r"ohms?": (1, "Ω"),
    r"met(er|re)s?": (1, "m"),
    r"ft|feet": (0.3048, "m"),
    r"mps": (1, "m/s"),
    r"mph": (0.44704, "m/s"),
    r"kph|kmh": (1, "km/h"),
    r"knots?": (1852, "m/h"),
    r"radians?": (1, "rad"),
    r"°|deg(ree)?s?": (math.pi / 180, "rad"),
    r"dps": (1, "deg/s"),
    r"rpm": (6, "deg/s"),
    r"gauss": (100, "uT"),
    r"(°|deg(ree)?s?_?)c|celsius": (1, "C"),
    r"(°|deg(ree)?s?_?)f": (1, "F"),
    r"kelvin": (1, "K"),
    r"%|percent|pct": (0.01, ""),
    r"fraction|1": (1, ""),
}
_STANDARD_GRAVITY = 9.80665  # m/s²
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_SUFFIXES = (re.compile(r"(.+?)[_ /]+([^_ /]+(?:_per_|[_/])(?:s\^?[2²]?|sec|h))"), re.compile(r"(.+)[_ /]([^_ /]+)"))
# At the end of a name, these are more often a label or a statistic than a unit.
_SELDOM_A_UNIT = re.compile(r"[dhlvCFHKLNST1]|min|.*\d")


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> tuple[float, Dimension] | None:
    """Return a unit's size and its powers of base units, or None if it is not known. ``""`` is a pure number."""
    size, powers = 1.0, Counter[str]()
    for place, side in enumerate(unicodedata.normalize("NFKC", text).split("/")):
        for factor in filter(None, re.split(r"[·* ]", side)):
            name, digit = re.findall(r"(?s)(.+?)(?:\^?(-?[1-3]))?\Z", factor)[0]
            if (known := _simple_unit(name)) is None:
                return None
            power = int(digit or 1) * (-1 if place else 1)
            size *= known[0] ** power
            powers.update({base: power * each for base, each in known[1]})
    return size, frozenset(entry for entry in powers.items() if entry[1])


def _simple_unit(name: str) -> tuple[float, Dimension] | None:
    if name in ("g", "mg"):  # In a sensor's log, this is gravity far more often than grams.
        return _STANDARD_GRAVITY / (1000 if name == "mg" else 1), frozenset({("m", 1), ("s", -2)})
    for prefix, exponent in _PREFIXES.items():
        if name.startswith(prefix) and (symbol := name.removeprefix(prefix)) in _SYMBOLS:
            return 10.0**exponent, frozenset({("Ω" if symbol.lower() == "ohm" else symbol, 1)})
    for spellings, (size, other) in _WORDS.items():
        if re.fullmatch(spellings, name, re.IGNORECASE) and (known := parse_unit(other)):
            return size * known[0], known[1]
    return None


def conversion(unit: str, wanted: str) -> float | None:
    """Return the factor from one unit to another, or None if either is unknown or they measure different things."""
    given, target = parse_unit(unit), parse_unit(wanted)
    return given[0] / target[0] if given and target and given[1] == target[1] else None


def split_name(name: str) -> tuple[str, str]:
    """Split a column's name, such as ``Current (mA)``, ``I/mA`` or ``speed_m_per_s``, into a name and a unit."""
    stem, index = re.findall(r"(?s)(.*?)(\[\d+\])?\Z", name)[0]
    if (match := _BRACKETED.fullmatch(stem)) and re.fullmatch(r"(?=.*[^\W\d]|[%°]).{1,12}", match[2]):
        return match[1] + index, match[2]
    for pattern in _SUFFIXES:
        if match := pattern.fullmatch(stem):
            unit = re.sub("_per_|_", "/", match[2])
            if parse_unit(unit) and ("/" in unit or not _SELDOM_A_UNIT.fullmatch(unit)):
                return match[1] + index, unit
    return name, ""
