"""Numbers and names in words, the same in the terminal, figures and report."""

import math
import unicodedata
from collections.abc import Iterable

import numpy as np

from airmean.core.units import Floats

SOURCES = {
    "simulation": "simulated",
    "loopback": "run on a software air",
    "virtual": "run on simulated radios",
    "hardware": "measured on radios",
}

_SHOWN_ENTRIES = 3
_BIDI_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def visible(text: str) -> str:
    """Spell out the characters in user text that would steer a terminal or reorder a line."""
    return "".join(ascii(char)[1:-1] if _steers(char) else char for char in text)


def _steers(char: str) -> bool:
    category = unicodedata.category(char)
    return category in ("Cc", "Cs", "Zl", "Zp") or unicodedata.bidirectional(char) in _BIDI_CONTROLS


def figure(number: float) -> str:
    """Give three significant digits, and no exponent for numbers of everyday size."""
    if not math.isfinite(number):
        return "-"
    if 100 <= abs(number) < 1e7:
        return f"{number:,.0f}"
    return f"{number:#.3g}".rstrip(".") if number else "0"


def value(number: float, resolution: float) -> str:
    """Give a value with the digits that show a difference of ``resolution``."""
    if not math.isfinite(number):
        return "-"
    decimals = 1 - math.floor(math.log10(resolution)) if 0 < resolution < math.inf else 4
    if number and (abs(number) >= 1e16 or decimals > 9):
        return f"{number:.{min(max(math.floor(math.log10(abs(number))) + decimals, 2), 16)}e}"
    return f"{number:.{min(max(decimals, 0), 9)}f}"


def entries(numbers: float | Floats, resolution: float) -> str:
    """Give one value, or the first entries of a vector."""
    every = np.ravel(numbers).tolist()
    shown = ", ".join(value(number, resolution) for number in every[:_SHOWN_ENTRIES])
    return shown if len(every) == 1 else f"({shown}{', ...' * (len(every) > _SHOWN_ENTRIES)})"


def span(numbers: Iterable[float]) -> str:
    """Give the least and the greatest of some figures, or just one if they read the same."""
    known = [number for number in numbers if math.isfinite(number)] or [math.nan]
    return " to ".join(dict.fromkeys([figure(min(known)), figure(max(known))]))


def share(part: float, whole: float) -> str:
    """Give a part as a percentage."""
    if not (whole > 0 and math.isfinite(part)):
        return "-"
    percent = 100 * part / whole
    return f"{percent:,.0f} %" if 9.95 <= percent < 1e7 else f"{percent:.2g} %"


def count(number: int, noun: str) -> str:
    """Give a number of things, as in "1 round" and "2,000 rounds"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """Give a span of time in its two largest units."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"
