"""Numbers, names and the verdict in words, the same in the terminal, figures and report."""

import math
import unicodedata

from airmean.model.results import Results

SOURCES = {
    "simulation": "simulated",
    "loopback": "run on a software air",
    "virtual": "run on virtual Plutos",
    "hardware": "measured on radios",
}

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
    """Give a value with the decimals that show a difference of ``resolution``."""
    if not math.isfinite(number):
        return "-"
    decimals = 1 - math.floor(math.log10(resolution)) if 0 < resolution < math.inf else 4
    if abs(number) >= 1e12 or decimals > 9:
        return f"{number:.9g}"
    return f"{number:.{max(decimals, 0)}f}"


def share(part: float, whole: float) -> str:
    """Give a part as a percentage."""
    if not (whole > 0 and math.isfinite(part)):
        return "-"
    percent = 100 * part / whole
    return f"{percent:,.0f} %" if percent >= 9.95 else f"{percent:.2g} %"


def count(number: int, noun: str) -> str:
    """Give a number of things, as in "1 round" and "2,000 rounds"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """Give a span of time in its two largest units."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def verdict(results: Results) -> str:
    """Say in one sentence how near the nodes came to the mean, and on what kind of air."""
    best, run = results.best, results.run
    ce, start = best.curves.final_ce, results.initial_ce
    rounds = count(int(best.curves.rounds[-1]), "round")
    if run and run.rounds_done == 0:
        return f"The run stopped before its first round ({SOURCES[results.source]})."
    if run and run.stopped:
        rounds = f"{run.rounds_done:,} of {count(best.plan.rounds, 'round')}"
    lost = len(run.lost) if run else 0
    nodes = count(results.network.size - lost, "remaining node" if lost else "node")
    scheme = visible(best.plan.name)
    if len(results.schemes) > 1:
        scheme += f", the best of {len(results.schemes)} schemes"
    mean = value(results.target_mean, max(ce, start / 1e6))
    against = f", which is {share(ce, start)} of the starting error" if start > 0 else ""
    if ce > start / 2 > 0:
        result = f"did not find their mean of {mean}: the error is {figure(ce)}{against}"
    else:
        result = f"are within {figure(ce)} (RMS) of their mean of {mean}{against}"
    return f"After {rounds} of {scheme}, the {nodes} {result} ({SOURCES[results.source]})."
