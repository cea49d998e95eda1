"""From measured links to a network: the unit, repeated measurements, links given one way."""

import logging
import re
import unicodedata
from pathlib import Path

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.network import Network
from airmean.core.types import Floats, Ints
from airmean.core.units import from_db, to_db
from airmean.errors import InputError
from airmean.files.reading.links import Links
from airmean.files.reading.options import ReadOptions
from airmean.model.experiment import GainUnit, OneWay

logger = logging.getLogger(__name__)

LIMIT_DB = 300.0
# Levels that are computed, not typed, are cut to this many decimals. That undoes the error of
# the logarithm, so a link measured twice alike, or given as a ratio, is exactly the plain one.
_DECIMALS = 10


def build_network(path: Path, links: Links, options: ReadOptions) -> Network:
    """Make the network that the measurements describe, or say what leaves it in doubt."""
    size = len(links.nodes)
    if not 2 <= size <= MAX_NODES:
        raise InputError(f"{path} names {size:,} nodes; a network needs 2 to {MAX_NODES:,}")
    entries = np.flatnonzero((links.senders != links.listeners) & ~np.isnan(links.levels))
    unit = options.gain_unit or _evident_unit(path, links, entries)
    levels_db = _to_gain_db(links, entries, unit)
    heard = levels_db > -np.inf
    if not heard.any():
        raise InputError(f"{path} holds no link between two nodes; give rows of tx,rx,gain_db")
    cells = (links.listeners * size + links.senders)[entries]
    gain_db = _average(cells[heard], levels_db[heard], size)
    _refuse_misspelt_names(path, links.nodes, gain_db)
    return Network.from_db(
        _settle_one_way(path, links.nodes, gain_db, options.one_way), links.nodes
    )


def _evident_unit(path: Path, links: Links, entries: Ints) -> GainUnit:
    """Take the unit that the file states, or dB, unless the numbers speak against it."""
    entries = entries[np.isfinite(links.levels[entries])]
    levels = links.levels[entries]
    if links.stated_unit == "linear" or not levels.any():
        return links.stated_unit or "db"
    low, high = levels.min(), levels.max()
    span = f"from {low:.4g} to {high:.4g}"
    if links.stated_unit == "loss-db":
        if low < 0:
            raise InputError(
                f"{path}: the path losses run {span}, and a negative loss is a gain; say which "
                "they are with --gain-unit db or --gain-unit loss-db"
            )
        return "loss-db"
    if low >= 0:
        likely, other = ("linear gains", "linear") if high <= 1 else ("path losses", "loss-db")
        raise InputError(
            f"{path}: the numbers run {span}, which looks like {likely}, not gains in dB; give "
            f"--gain-unit {other} if so, or --gain-unit db to take them as they are"
        )
    if high == 0 and levels[levels < 0].max() < -20:
        raise InputError(
            f"{links.place(int(entries[levels.argmax()]))}: a gain of 0 dB among far weaker ones "
            "may stand for no link; if so write -inf, and if not give --gain-unit db"
        )
    return "db"


def _to_gain_db(links: Links, entries: Ints, unit: GainUnit) -> Floats:
    levels = links.levels[entries]
    if unit == "linear":
        levels_db = to_db(np.where(levels < 0, np.inf, levels)).round(_DECIMALS)
    else:
        levels_db = levels if unit == "db" else -levels
    if (wild := (np.abs(levels_db) > LIMIT_DB) & (levels_db > -np.inf)).any():
        first = int(wild.argmax())
        remedy = {
            "db": "for no link, write -inf or leave it out",
            "loss-db": "for no link, write inf or leave it out",
            "linear": "check --gain-unit, and for no link write 0",
        }[unit]
        raise InputError(
            f"{links.place(int(entries[first]))}: {levels[first]:g} is not a gain within "
            f"{LIMIT_DB:g} dB of 1; {remedy}"
        )
    return levels_db


def _average(cells: Ints, levels_db: Floats, size: int) -> Floats:
    """Give (listener, sender) gains in dB, with a link's measurements averaged in linear power."""
    order = np.argsort(levels_db)  # So that the sums do not depend on the order of the rows.
    counts = np.bincount(cells, minlength=size * size)
    power = np.bincount(cells[order], from_db(levels_db[order]), minlength=size * size)
    gain_db = np.full(size * size, -np.inf)
    gain_db[cells] = levels_db
    repeated = counts > 1
    gain_db[repeated] = to_db(power[repeated] / counts[repeated]).round(_DECIMALS)
    return gain_db.reshape(size, size)


def _refuse_misspelt_names(path: Path, nodes: tuple[str, ...], gain_db: Floats) -> None:
    """Catch a name typed in two ways, which leaves one spelling only sending or only listening."""
    linked = gain_db > -np.inf
    whole = np.logical_and(linked.any(axis=0), linked.any(axis=1))
    seen: dict[str, int] = {}
    for row, name in enumerate(nodes):
        folded = unicodedata.normalize("NFKC", name).casefold()
        twin = seen.setdefault(re.sub(r"^0+|[\s_]|[.,:;]$", "", folded), row)
        if twin != row and not (whole[row] and whole[twin]):
            raise InputError(
                f"{path}: {nodes[twin]!r} and {name!r} look like one node spelt in two ways; "
                "spell it alike in every row"
            )


def _settle_one_way(
    path: Path, nodes: tuple[str, ...], gain_db: Floats, choice: OneWay | None
) -> Floats:
    linked = gain_db > -np.inf
    alone = linked & ~linked.T
    if choice == "mirror":
        return np.where(linked, gain_db, gain_db.T)
    if choice is None and alone.any():
        listener, sender = np.argwhere(alone)[0]
        pairs = np.count_nonzero(linked | linked.T) // 2
        found = (
            f"{path}: {alone.sum():,} of {pairs:,} links are given one way only, such as "
            f"{nodes[sender]} to {nodes[listener]}"
        )
        # Real measurements miss a few weak links in one direction. Most of them is a convention.
        if 2 * alone.sum() > pairs:
            raise InputError(
                f"{found}; give --one-way mirror if they hold both ways, or --one-way keep if not"
            )
        logger.info("%s; they stay so, unless you give --one-way mirror", found)
    return gain_db
