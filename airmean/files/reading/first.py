"""Traces and vectors."""

import io
from pathlib import Path

import numpy as np

from airmean.core.choices import MAX_SIZE
from airmean.core.trace import Trace
from airmean.core.types import Floats
from airmean.errors import InputError
from airmean.files.names import node_order
from airmean.files.reading.cells import read_cells
from airmean.files.reading.headings import GAINS, VALUES, Kind, Role
from airmean.files.reading.numbers import is_number, parse_numbers
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.per_node import values_in
from airmean.files.reading.source import read_bytes
from airmean.files.reading.table import find_table

_TIME = Role(("times", "time"))
_TRACE = Kind("trace", "time_s,tx,rx,gain_db", GAINS.names, (_TIME, *GAINS.numbers))


def trace_in(path: Path, options: ReadOptions) -> Trace:
    """Give the samples of a trace."""
    table = find_table(read_cells(path, read_bytes(path), _TRACE, options), _TRACE, options)
    names = table.names()
    index = {name: at for at, name in enumerate(node_order(set(names)))}
    sender, listener = np.array([index[name] for name in names]).reshape(2, -1)
    time_s, gain_db = table.numbers(options).values.reshape(2, -1)
    return Trace(tuple(index), time_s, sender, listener, gain_db)


def vectors_in(path: Path, options: ReadOptions) -> tuple[tuple[str, ...], Floats]:
    """Give the nodes and their (nodes,) or (nodes, size) values."""
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        values = np.load(io.BytesIO(data), allow_pickle=False).astype(float)
        names = [str(at) for at in range(len(values))]
    elif options.vector:
        grid = read_cells(path, data, VALUES, options)
        rows = grid.rows[0 if is_number(grid.rows[0].cells[-1]) else 1 :]
        names = grid.node_names([row.cells[0] for row in rows], rows)
        cells = [cell for row in rows for cell in row.cells[1:]]
        places = [row for row in rows for _ in row.cells[1:]]
        values = parse_numbers(grid, cells, places, options.decimal).values.reshape(len(rows), -1)
    else:
        return values_in(path, options)
    if values[0].size > MAX_SIZE:
        raise InputError(
            f"{path}: a value has {values[0].size:,} entries, and the limit is {MAX_SIZE:,}"
        )
    nodes = node_order(names)
    return nodes, values[[names.index(name) for name in nodes]]
