"""Gains, positions and values: read as people save them, and written so that they read back."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airmean.core.network import Network
from airmean.core.types import Floats
from airmean.core.units import from_db
from airmean.files.folder import write_text
from airmean.files.names import to_cell
from airmean.files.reading.gains import build_network
from airmean.files.reading.links import read_links
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.per_node import positions_in, values_in

__all__ = [
    "ReadOptions",
    "read_gains",
    "read_positions",
    "read_values",
    "write_gains",
    "write_values",
]

_FILE_DECIDES = ReadOptions()


def read_gains(path: Path | str, options: ReadOptions = _FILE_DECIDES) -> Network:
    """Read link gains: rows of ``tx,rx,gain_db``, a square table, an array or a K7 trace.

    Repeated measurements of a link are averaged in linear power. The nodes are sorted by name,
    numbers by size, so the order of the rows never matters.

    Raises:
        InputError: If the file is faulty, or can be read in two ways and ``options`` is silent.
    """
    path = Path(path)
    return build_network(path, read_links(path, options), options)


def read_positions(
    path: Path | str, options: ReadOptions = _FILE_DECIDES
) -> tuple[tuple[str, ...], Floats]:
    """Read rows of ``node,x,y``, and give the sorted names and their positions in metres."""
    return positions_in(Path(path), options)


def read_values(path: Path | str, options: ReadOptions = _FILE_DECIDES) -> dict[str, float]:
    """Read rows of ``node,value``, sorted by name."""
    nodes, values = values_in(Path(path), options)
    return dict(zip(nodes, values.tolist(), strict=True))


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
