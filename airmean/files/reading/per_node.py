"""Tables with one row a node: positions and values."""

import logging
from pathlib import Path

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.types import Floats
from airmean.errors import InputError
from airmean.files.names import node_order
from airmean.files.reading.cells import read_cells
from airmean.files.reading.headings import METRES, POSITIONS, UNITS, VALUES, Kind, unit_of, words_of
from airmean.files.reading.numbers import Numbers
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.source import read_bytes
from airmean.files.reading.table import Table, find_table

logger = logging.getLogger(__name__)

LIMIT = 1e100
"""The largest number taken, so that squares and sums of them stay finite."""

_DEGREES = {"lat", "latitude", "lon", "lng", "long", "longitude"}


def positions_in(path: Path, options: ReadOptions) -> tuple[tuple[str, ...], Floats]:
    """Give the nodes and their (nodes, 2) positions in metres."""
    table, numbers = _read(path, POSITIONS, options)
    headings = [table.heading(column) for column in table.number_columns]
    if any(_DEGREES.intersection(words_of(heading)) for heading in headings):
        raise InputError(f"{path} holds latitude and longitude; give node,x,y in metres")
    if any(words_of(heading)[:1] == ["z"] for heading in table.header):
        logger.warning("%s: the column z is left out; distances are taken in the plane", path)
    count = len(table.rows)
    usual = [unit_of(heading) or "m" for heading in headings]
    scales = []
    for index, given in enumerate(numbers.units):
        unit = given.casefold() or usual[index // count]
        if unit not in METRES:
            place = table.grid.place(table.rows[index % count])
            raise InputError(f"{place}: {given or unit!r} is not a length; give metres")
        scales.append(METRES[unit])
    return _one_row_each(table, (numbers.values * scales).reshape(2, count).T)


def values_in(path: Path, options: ReadOptions) -> tuple[tuple[str, ...], Floats]:
    """Give the nodes and their (nodes,) values."""
    table, numbers = _read(path, VALUES, options)
    units = [unit.replace(" ", "").replace("℃", "°C").replace("℉", "°F") for unit in numbers.units]
    first = next(filter(None, units), "")
    # Letters after a few numbers only are more likely a slip of the finger than a unit.
    trusted = first.casefold() in UNITS or all(units)
    for row, unit in zip(table.rows, units, strict=True):
        if unit and (unit != first or not trusted):
            cell = row.cell(table.number_columns[0])
            problem = "is not a number" if unit == first else f"is not in {first} like those above"
            raise InputError(
                f"{table.grid.place(row)}: {cell!r} {problem}; give all values in one unit"
            )
    nodes, values = _one_row_each(table, numbers.values[:, None])
    return nodes, values[:, 0]


def _read(path: Path, kind: Kind, options: ReadOptions) -> tuple[Table, Numbers]:
    table = find_table(read_cells(path, read_bytes(path), kind, options), kind, options)
    numbers = table.numbers(options)
    if not (finite := np.abs(numbers.values) <= LIMIT).all():
        raise table.not_a_number(int(finite.argmin()))
    return table, numbers


def _one_row_each(table: Table, numbers: Floats) -> tuple[tuple[str, ...], Floats]:
    first: dict[str, int] = {}
    for index, name in enumerate(table.names()):
        earlier = first.setdefault(name, index)
        if earlier != index and (numbers[earlier] != numbers[index]).any():
            raise InputError(
                f"{table.grid.place(table.rows[index])}: node {name} is given twice, first on "
                f"line {table.rows[earlier].line}; keep one row for each node"
            )
        if len(first) > MAX_NODES:
            raise InputError(f"{table.grid.path} names more than the limit of {MAX_NODES:,} nodes")
    nodes = node_order(first)
    return nodes, numbers[[first[name] for name in nodes]]
