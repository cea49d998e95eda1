"""From a file's numbers to gains: the unit, numbers that are no link, and links given one way."""

import numpy as np

from airmean.core.network import Network, Trace
from airmean.core.units import Bools, Floats, from_db, to_db
from airmean.files.names import loosely
from airmean.files.reading.columns import DECIBELS, LINEAR, LOSS, unit_of
from airmean.files.reading.input_file import InputFile

LIMIT_DB = 300.0
# What radios and programs write for "no reading", with either sign. A loss can be 127 or 128 dB.
_CODES, _BYTE_CODES = (200, 255, 999, 9999), (127, 128)
_APART_DB = 20.0
# Levels that are computed, not typed, are cut to this many decimals. That undoes the error of
# the logarithm, so a link measured twice alike, or given as a ratio, is exactly the plain one.
_DECIMALS = 10
_UNITS = {"db": "gains in dB", "loss-db": "path losses in dB", "linear": "linear gains"}
_NO_LINK = {"db": "-inf", "loss-db": "inf", "linear": "0"}


def gains_db(file: InputFile, levels: Floats, units: list[str], heading: str) -> Floats:
    """Give ``file.cells``' levels as gains in dB: NaN or minus infinity where they are no link."""
    if odd := next((unit for unit in units if unit and unit.casefold() not in DECIBELS), None):
        remedy = "remove it, and for power ratios give --gain-unit linear"
        line = file.line_of(units.index(odd))
        raise file.error(f"{odd!r} after the number is not dB or dBm; {remedy}", line)
    stated = "loss-db" if LOSS.fits(heading) else "linear" if unit_of(heading) in LINEAR else "db"
    unit = file.options.gain_unit or stated
    if (coded := _no_reading(levels, unit)).any():
        at = int(coded.argmax())
        where = f", first on {file.row_word} {file.line_of(at)}" if file.rows else ""
        file.doubts.append(f"left out {coded.sum():,} that mean no reading: {levels[at]:g}{where}")
        levels = np.where(coded, np.nan, levels)
    if not file.options.gain_unit:
        _check_unit(file, levels[np.isfinite(levels)], unit)
    gain_db = levels if unit == "db" else -levels
    if unit == "linear":
        gain_db = to_db(np.where(levels < 0, np.inf, levels)).round(_DECIMALS)
    remedy = f"for no link write {_NO_LINK[unit]}"
    if (wild := (np.abs(gain_db) > LIMIT_DB) & (gain_db > -np.inf)).any():
        problem = f"{levels[wild][0]:g} is not a gain within {LIMIT_DB:g} dB of 1; {remedy}"
        raise file.error(problem, file.line_of(int(wild.argmax())))
    if not file.options.gain_unit and (strong := _too_strong(gain_db)).any():
        problem = (
            f"a gain of {gain_db[strong][0] + 0:g} dB among far weaker ones may stand for no link"
        )
        raise file.error(
            f"{problem}; {remedy}, or else give --gain-unit {unit}",
            file.line_of(int(strong.argmax())),
        )
    file.notes.append(_UNITS[unit])
    return gain_db


def _no_reading(levels: Floats, unit: str) -> Bools:
    """Find the codes for "no reading" that lie far from every other level."""
    coded = np.isin(np.abs(levels), _CODES + _BYTE_CODES * (unit != "loss-db"))
    others = levels[~coded & np.isfinite(levels)]
    low, high = others.min(initial=np.inf), others.max(initial=-np.inf)
    far = (levels < low - _APART_DB) | (levels > high + _APART_DB)
    return np.asarray(coded & far & bool(others.size))


def _too_strong(gain_db: Floats) -> Bools:
    """Find typed gains of 0 dB or more that stand apart. Close nodes compute such gains."""
    ladder = np.unique(gain_db[np.isfinite(gain_db)])
    apart = ladder[1:][(np.diff(ladder) > _APART_DB) & (ladder[1:] >= 0)]
    return np.asarray((gain_db >= apart.min(initial=np.inf)) & (gain_db == gain_db.round(4)))


def _check_unit(file: InputFile, levels: Floats, unit: str) -> None:
    """Refuse numbers that speak against the unit which the file states, or against dB."""
    if unit == "linear" or not levels.any() or (levels.min() < 0) == (unit == "db"):
        return
    likely = "db" if unit == "loss-db" else "linear" if levels.max() <= 1 else "loss-db"
    raise file.error(
        f"the numbers run from {levels.min():.4g} to {levels.max():.4g}, which looks like "
        f"{_UNITS[likely]}, not {_UNITS[unit]}; give --gain-unit {likely} or --gain-unit {unit}"
    )


def settle_directions(file: InputFile, links: Trace) -> Trace:
    """Deal with links that are given one way only: mirror them, keep them, or ask."""
    linked, nodes = links.network.gain > 0, links.nodes
    # A name typed in two ways leaves one spelling only sending or only listening.
    whole, seen = np.asarray(linked.any(axis=0) & linked.any(axis=1)), dict[str, int]()
    for at, name in enumerate(nodes):
        twin = seen.setdefault(loosely(name), at)
        if twin != at and not (whole[at] and whole[twin]):
            raise file.error(f"{nodes[twin]!r} and {name!r} look like one node; spell it one way")
    if not (alone := linked & ~linked.T).any():
        return links
    listener, sender = np.argwhere(alone)[0]
    pairs, choice = np.count_nonzero(linked | linked.T) // 2, file.options.one_way
    found = f"{alone.sum():,} of {pairs:,} links are given one way only"
    found += f", such as {nodes[sender]} to {nodes[listener]}"
    # Real measurements miss a few weak links in one direction. Most of them is a convention.
    if choice is None and 2 * alone.sum() > pairs:
        raise file.error(
            f"{found}; give --one-way mirror if they hold both ways, or --one-way keep"
        )
    file.notes.append(f"{found} (--one-way {choice or 'keep'})")
    back = alone[links.listener, links.sender] & (choice == "mirror")
    there = links.time_s, links.sender, links.listener, links.gain_db
    mirrored = links.time_s, links.listener, links.sender, links.gain_db
    return Trace(nodes, *(np.append(a, b[back]) for a, b in zip(there, mirrored, strict=True)))


def mean_network(links: Trace) -> Network:
    """Average each link in linear power, so that no bit depends on the order of the rows."""
    size, order = len(links.nodes), np.argsort(links.gain_db)
    cells, levels_db = (links.listener * size + links.sender)[order], links.gain_db[order]
    counts = np.bincount(cells, minlength=size**2)
    power = np.bincount(cells, from_db(levels_db), size**2) / np.maximum(counts, 1)
    power = np.where(counts > 1, from_db(to_db(power).round(_DECIMALS)), power)
    return Network(links.nodes, power.reshape(size, size))
