"""Lengths in µm and times in seconds, from the many ways in which files spell their units."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import constants

_PREFIXES = {
    **{"y": "yocto", "z": "zepto", "a": "atto", "f": "femto", "p": "pico", "n": "nano", "u": "micro", "m": "milli"},
    **{"c": "centi", "d": "deci", "da": "deka", "h": "hecto", "k": "kilo", "M": "mega", "G": "giga", "T": "tera"},
    **{"P": "peta", "E": "exa", "Z": "zetta", "Y": "yotta"},
}


def _spellings(symbol: str, word: str, others: Mapping[str, float]) -> dict[str, float]:
    """Return the sizes of an SI unit with each prefix, and of `others`, by symbol, by name and by its plural."""
    sizes = {symbol: 1.0, word: 1.0, **others}
    for letter, prefix in _PREFIXES.items():
        sizes[letter + symbol] = sizes[prefix + word] = getattr(constants, prefix)
    return {f"{name}s": size for name, size in sizes.items() if len(name) > 2} | sizes


# These are all the units of OME and NGFF. pint would take "px" for a length and "pt" for a pint, and is slow to load.
_METRES = _spellings(
    "m",
    "meter",
    {
        **dict.fromkeys(("å", "angstrom", "ångström"), constants.angstrom),
        **dict.fromkeys(("in", "inch", "inches"), constants.inch),
        **dict.fromkeys(("ft", "foot", "feet"), constants.foot),
        **dict.fromkeys(("yd", "yard"), constants.yard),
        **dict.fromkeys(("mi", "mile"), constants.mile),
        **dict.fromkeys(("pc", "parsec"), constants.parsec),
        **{"micron": constants.micron, "thou": constants.mil, "li": constants.inch / 12, "pt": constants.point},
        **{"ua": constants.au, "ly": constants.light_year},
    },
)
_SECONDS = _spellings(
    "s",
    "second",
    {
        **{"sec": 1.0, "msec": constants.milli, "usec": constants.micro},
        **dict.fromkeys(("min", "minute"), constants.minute),
        **dict.fromkeys(("h", "hr", "hrs", "hour"), constants.hour),
        **dict.fromkeys(("d", "day"), constants.day),
    },
)


def number(value: Any) -> float | None:
    """Return `value` if it is, or spells, a finite number."""
    try:
        parsed = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) else None


def microns(value: Any, unit: Any) -> float | None:
    """Return a length in µm, or None unless `value` is a number and `unit` a length."""
    return _convert(value, unit, _METRES, constants.mega)


def seconds(value: Any, unit: Any) -> float | None:
    return _convert(value, unit, _SECONDS)


def even_step(values: Sequence[float | None]) -> float | None:
    """Return the step of values that are evenly spaced, give or take jitter."""
    steps = np.diff([value for value in values if value is not None])
    even = steps.size and np.ptp(steps) <= 0.2 * abs(np.median(steps))
    return float(f"{steps.mean():.9g}") if even else None


def _convert(value: Any, unit: Any, sizes: Mapping[str, float], scale: float = 1.0) -> float | None:
    # ImageJ escapes what is not ASCII, and some programs write UTF-8 where Latin-1 is expected.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(unit)).strip()
    name = re.sub("(?i)metre", "meter", re.sub("Â?[µμ]", "u", name))
    size, amount = sizes.get(name) or sizes.get(name.lower()), number(value)
    return None if size is None or amount is None else float(f"{amount * size * scale:.15g}")
