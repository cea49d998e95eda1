"""Gains, positions and values: read as people save them, and written so that they read back."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airmean.core.network import Network
from airmean.core.types import Floats
from airmean.core.units import from_db
from airmean.files.folder import write_text
from airmean.files.names import from_cell, node_order, to_cell
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.source import decode, read_bytes

__all__ = [
    "ReadOptions",
    "read_gains",
    "read_positions",
    "read_values",
    "write_gains",
    "write_values",
]

_FILE_DECIDES = ReadOptions()


def _rows(path: Path | str, options: ReadOptions) -> list[list[str]]:
    text, _ = decode(Path(path), read_bytes(Path(path)), options.encoding)
    rows = [
        row for row in csv.reader(text.split("\n"), delimiter="," if "," in text else " ") if row
    ]
    return rows[rows[0][0] in ("tx", "node") :]


def read_gains(path: Path | str, options: ReadOptions = _FILE_DECIDES) -> Network:
    """Read link gains."""
    links = [(from_cell(row[0]), from_cell(row[1]), float(row[2])) for row in _rows(path, options)]
    nodes = node_order({name for link in links for name in link[:2]})
    gain_db = np.full((len(nodes), len(nodes)), -np.inf)
    for sender, listener, level_db in links:
        gain_db[nodes.index(listener), nodes.index(sender)] = level_db
    return Network.from_db(gain_db, nodes)


def read_positions(
    path: Path | str, options: ReadOptions = _FILE_DECIDES
) -> tuple[tuple[str, ...], Floats]:
    """Read positions."""
    found = {from_cell(row[0]): (float(row[1]), float(row[2])) for row in _rows(path, options)}
    nodes = node_order(found)
    return nodes, np.array([found[name] for name in nodes])


def read_values(path: Path | str, options: ReadOptions = _FILE_DECIDES) -> dict[str, float]:
    """Read values."""
    found = {from_cell(row[0]): float(row[1]) for row in _rows(path, options)}
    return {name: found[name] for name in node_order(found)}


def write_gains(network: Network, path: Path | str, uncertainty_db: Floats | None = None) -> None:
    """Write a row of ``tx,rx,gain_db`` for each link, with its (listener, sender) uncertainty."""
    names = [to_cell(name) for name in network.nodes]
    senders, listeners = np.nonzero(network.gain.T)
    columns = {
        "tx": [names[row] for row in senders.tolist()],
        "rx": [names[row] for row in listeners.tolist()],
        "gain_db": list(map(repr, _exact_db(network)[listeners, senders].tolist())),
    }
    if uncertainty_db is not None:
        columns["uncertainty_db"] = [f"{each:.3g}" for each in uncertainty_db[listeners, senders]]
    rows = map(",".join, zip(*columns.values(), strict=True))
    write_text(Path(path), "\n".join([",".join(columns), *rows, ""]))


def _exact_db(network: Network) -> Floats:
    """Find the levels in dB that give these very gains back, as short as they were typed.

    The logarithm alone can be off in its last bits, which would change a repeated simulation.
    """
    best = below = above = rough = network.gain_db
    candidates = []
    for _ in range(2):
        below, above = np.nextafter(below, -np.inf), np.nextafter(above, np.inf)
        candidates += [below, above]
    for candidate in *candidates, rough, rough.round(9):
        best = np.where(from_db(candidate) == network.gain, candidate, best)
    return best


def write_values(nodes: Sequence[str], values: Floats, path: Path | str) -> None:
    """Write a row of ``node,value`` for each node, at full precision."""
    rows = (f"{to_cell(name)},{float(value)!r}" for name, value in zip(nodes, values, strict=True))
    write_text(Path(path), "\n".join(["node,value", *rows, ""]))
