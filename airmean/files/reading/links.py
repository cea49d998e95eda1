"""Measured links as a file lists them, from rows, a K7 trace, a square table or an array."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from airmean.core.types import Floats, Ints
from airmean.errors import InputError, name_list
from airmean.files.names import node_order
from airmean.files.reading.arrays import holds_array, read_array
from airmean.files.reading.cells import read_cells
from airmean.files.reading.headings import DECIBELS, GAINS, LINEAR, LOSS, unit_of, words_of
from airmean.files.reading.numbers import Numbers
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.source import read_bytes
from airmean.files.reading.square import Square, find_square
from airmean.files.reading.table import Table, find_header, find_table
from airmean.model.experiment import GainUnit

logger = logging.getLogger(__name__)

_CHANNEL_HEADINGS = (["channel"], ["chan"], ["ch"])


@dataclass(frozen=True)
class Links:
    """One entry for each measurement. A link may have several.

    Attributes:
        senders: (entries,) indices into ``nodes``.
        listeners: (entries,) likewise.
        levels: (entries,) the numbers as they stand; NaN where nothing was heard.
        place: Says where an entry is, to start a message.
        stated_unit: What the file says the numbers are, if that is not gains in dB.
    """

    nodes: tuple[str, ...]
    senders: Ints
    listeners: Ints
    levels: Floats
    place: Callable[[int], str]
    stated_unit: GainUnit | None = None


def read_links(path: Path, options: ReadOptions) -> Links:
    """Read the measurements in a file of gains, whichever form it has."""
    data = read_bytes(path)
    if holds_array(path, data):
        return _from_array(path, read_array(path, data, options.sheet))
    grid = read_cells(path, data, GAINS, options)
    if options.decimal is None and options.gain_unit != "linear" and grid.delimiter:
        # No level in dB runs into thousands, so -72,205 needs no asking.
        commas = any(
            "," in cell for row in grid.rows[-20:] for cell in row.cells if cell[-1:].isdigit()
        )
        options = replace(options, decimal="comma" if commas and grid.delimiter != "," else None)
    if find_header(grid, GAINS) is None and (square := find_square(grid)):
        return _from_square(square, options)
    return _from_rows(find_table(grid, GAINS, options), _trace_power_dbm(path, data), options)


def _from_array(path: Path, matrix: Floats) -> Links:
    size = len(matrix)
    listeners, senders = np.divmod(np.arange(size * size), size)
    return Links(
        tuple(map(str, range(size))),
        senders,
        listeners,
        matrix.ravel(),
        lambda entry: f"{path}, row {entry // size + 1}, column {entry % size + 1}",
    )


def _from_square(square: Square, options: ReadOptions) -> Links:
    size = len(square.rows)
    nodes, indices = _indexed(square.names)
    ends = np.repeat(indices, size), np.tile(indices, size)
    senders, listeners = ends if square.senders_are_rows else ends[::-1]
    numbers = square.numbers(options)

    def place(entry: int) -> str:
        return square.grid.place(square.rows[entry // size])

    return Links(nodes, senders, listeners, numbers.values, place, _stated_unit("", numbers, place))


def _from_rows(table: Table, trace_power_dbm: float | None, options: ReadOptions) -> Links:
    table = _one_channel(table, options.trace_channel)
    nodes, indices = _indexed(table.names())
    senders, listeners = indices.reshape(2, -1)
    numbers = table.numbers(options)
    # A trace lists the links that it did not hear. Elsewhere a gap is more likely a slip.
    gaps = np.flatnonzero(np.isnan(numbers.values) & (senders != listeners))
    if gaps.size and trace_power_dbm is None:
        raise table.not_a_number(int(gaps[0]))

    def place(entry: int) -> str:
        return table.grid.place(table.rows[entry])

    unit = _stated_unit(table.heading(table.number_columns[0]), numbers, place)
    return Links(nodes, senders, listeners, numbers.values - (trace_power_dbm or 0), place, unit)


def _indexed(names: list[str]) -> tuple[tuple[str, ...], Ints]:
    nodes = node_order(set(names))
    index = {name: at for at, name in enumerate(nodes)}
    return nodes, np.array([index[name] for name in names], dtype=np.int64)


def _stated_unit(heading: str, numbers: Numbers, place: Callable[[int], str]) -> GainUnit | None:
    for unit in dict.fromkeys(numbers.units):
        if unit and unit.casefold() not in DECIBELS:
            raise InputError(
                f"{place(numbers.units.index(unit))}: {unit!r} after the number is not dB or dBm; "
                "remove it, and for power ratios give --gain-unit linear"
            )
    if LOSS.rank(heading) is not None:
        return "loss-db"
    return "linear" if unit_of(heading) in LINEAR else None


def _trace_power_dbm(path: Path, data: bytes) -> float | None:
    """Give the transmit power from the JSON line that opens a K7 trace; None for other files."""
    try:
        details = json.loads(data[:100_000].splitlines()[0])
    except (ValueError, RecursionError):
        return 0.0 if ".k7" in path.suffixes else None
    if not isinstance(details, dict):
        return None
    power_dbm = details.get("txpower", 0)
    if not isinstance(power_dbm, int | float) or not abs(power_dbm) <= 100:
        raise InputError(f"{path}, line 1: txpower is {power_dbm!r:.40}; give a number in dBm")
    return float(power_dbm)


def _one_channel(table: Table, wanted: int | None) -> Table:
    """Keep the rows of the channel wanted, or those of every channel."""
    path = table.grid.path
    columns = [at for at, cell in enumerate(table.header) if words_of(cell) in _CHANNEL_HEADINGS]
    labels = [row.cell(columns[0]).removesuffix(".0") for row in table.rows] if columns else []
    channels = node_order(set(labels) - {""})
    if wanted is not None:
        if str(wanted) not in channels:
            raise InputError(
                f"{path} has no channel {wanted}; "
                + (
                    f"give --trace-channel one of {name_list(channels, most=20)}"
                    if channels
                    else "leave out --trace-channel"
                )
            )
        kept = [row for row, label in zip(table.rows, labels, strict=True) if label == str(wanted)]
        return replace(table, rows=kept)
    if len(channels) < 2:
        return table
    logger.warning(
        "%s: averaged the channels %s; choose one with --trace-channel",
        *(path, name_list(channels, most=20)),
    )
    # A row with no channel sums up its link's other rows, and would count them twice.
    links = [tuple(map(row.cell, table.name_columns)) for row in table.rows]
    itemised = {link for link, label in zip(links, labels, strict=True) if label}
    entries = zip(table.rows, links, labels, strict=True)
    return replace(
        table, rows=[row for row, link, label in entries if label or link not in itemised]
    )
