"""Gains, positions and values: read as people save them, and written so that they read back."""

import gzip
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airmean.core.network import Network
from airmean.core.trace import Trace
from airmean.core.types import Floats
from airmean.core.units import from_db
from airmean.files.folder import replacing, write_text
from airmean.files.names import to_cell
from airmean.files.reading.first import trace_in, vectors_in
from airmean.files.reading.gains import build_network
from airmean.files.reading.links import read_links
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.per_node import positions_in, values_in

__all__ = [
    "ReadOptions",
    "read_gains",
    "read_positions",
    "read_trace",
    "read_values",
    "write_gains",
    "write_trace",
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


def read_trace(path: Path | str, options: ReadOptions = _FILE_DECIDES) -> Trace:
    """Read rows of ``time_s,tx,rx,gain_db``."""
    return trace_in(Path(path), options)


def read_node_values(path: Path | str, options: ReadOptions) -> tuple[tuple[str, ...], Floats]:
    """Give the sorted names, and their (nodes,) or (nodes, size) values."""
    return vectors_in(Path(path), options)


def write_trace(trace: Trace, path: Path | str) -> None:
    """Write gzipped rows of ``time_s,tx,rx,gain_db``, at full precision."""
    names = [to_cell(name) for name in trace.nodes]
    columns = trace.time_s, trace.sender, trace.listener, trace.gain_db
    rows = zip(*(column.tolist() for column in columns), strict=True)
    text = "".join(f"{t!r},{names[tx]},{names[rx]},{gain!r}\n" for t, tx, rx, gain in rows)
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(gzip.compress(f"time_s,tx,rx,gain_db\n{text}".encode(), 6, mtime=0))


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
    """Write a row for each node, at full precision: ``node,value``, or ``node,value_0,...``."""
    table = np.asarray(values, dtype=float).reshape(len(nodes), -1)
    entries = [f"value_{at}" for at in range(table.shape[1])] if np.ndim(values) > 1 else ["value"]
    rows = [
        [to_cell(name), *map(repr, row)] for name, row in zip(nodes, table.tolist(), strict=True)
    ]
    write_text(Path(path), "".join(",".join(row) + "\n" for row in [["node", *entries], *rows]))
