"""Measured links as a file lists them: in rows, a K7 trace, a square table or an array."""

import contextlib
import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.trace import Trace
from airmean.core.types import Floats
from airmean.core.units import to_db
from airmean.errors import name_list
from airmean.files.names import node_order
from airmean.files.reading import headings as h
from airmean.files.reading.arrays import read_array
from airmean.files.reading.gains import gains_db, settle_directions
from airmean.files.reading.input_file import InputFile
from airmean.files.reading.numbers import DATE, is_number, parse_numbers
from airmean.files.reading.square import find_square
from airmean.files.reading.table import find_header, find_table, load_rows

_LINK_TAGS = ("gain", "link", "edge")
_MOST_SENT_DBM = 100


def read_links(file: InputFile, kind: h.Kind) -> Trace:
    """Read every measurement of a link. In a file of gains, all are at time 0."""
    if (matrix := read_array(file, kind)) is not None:
        if (
            kind is h.TRACE
            or matrix.ndim != 2
            or not 2 <= len(matrix) == len(matrix.T) <= MAX_NODES
        ):
            remedy = f"give rows of {kind.header}, or as --gains N x N with listeners as rows"
            raise file.error(f"an array of shape {matrix.shape}; {remedy}")
        return _from_square(file, [*map(str, range(len(matrix)))], False, matrix.T.ravel(), [])
    load_rows(file, kind)
    # No level in dB runs into thousands, so -72,205 needs no asking.
    in_db = file.options.gain_unit != "linear" and file.delimiter != ","
    ends = (cell for row in file.rows[-20:] for cell in row.cells if cell[-1:].isdigit())
    if in_db and not file.options.decimal and any("," in cell for cell in ends):
        file.options = replace(file.options, decimal="comma")
    if kind is h.GAINS and not find_header(file, kind) and (square := find_square(file)):
        cells = file.cells(range(size := len(file.rows)))
        cells[:: size + 1] = [""] * size  # A node's own cell may hold anything.
        return _from_square(file, *square, *parse_numbers(file, cells))
    _keep_tagged_links(file)
    return _from_rows(file, find_table(file, kind))


def _from_square(
    file: InputFile, names: list[str], rows_send: bool, levels: Floats, units: list[str]
) -> Trace:
    """Take the levels of a table, one column after the other."""
    file.notes.append(f"a square table with {'senders' if rows_send else 'listeners'} as rows")
    columns, rows = [name for name in names for _ in names], names * len(names)
    ends = rows + columns if rows_send else columns + rows
    return _measurements(file, ends, np.zeros(len(levels)), levels, units, "", 0.0)


def _keep_tagged_links(file: InputFile) -> None:
    """Of rows that each open with their type, as TOSSIM's do, keep those of links."""
    tag = next((row.cells[0] for row in file.rows[:20] if row.cells[0] in _LINK_TAGS), None)
    if tag and not any(tag in row.cells[1:] for row in file.rows if is_number(row.cells[-1])):
        others = {row.cells[0] for row in file.rows if row.cells[3:] and is_number(row.cells[-1])}
        if tag in others:
            file.rows = [row for row in file.rows if row.cells[0] not in others - {tag}]
            file.skip("rows that open with", sorted(others - {tag}))


def _from_rows(file: InputFile, columns: dict[h.Role, int]) -> Trace:
    link = [columns[h.SENDER], columns[h.LISTENER]]
    header = [file.heading(at) for at in range(len(file.rows[0].cells))]
    channel, sent = (role.columns(header)[:1] for role in (h.CHANNEL, h.SENT))
    _keep_channel(file, file.cells(channel), link)
    ends, cells = file.names(file.cells(link)), file.cells([columns[h.GAIN]])
    levels, units = parse_numbers(file, cells)
    sent_dbm: Floats | float | None = _k7_power_dbm(file)
    # A log lists the packets that it did not hear. Elsewhere a gap is more likely a slip.
    if sent_dbm is None and h.TIME not in columns:
        for at in np.flatnonzero(np.isnan(levels)).tolist():
            if ends[at] != ends[at + len(cells)]:
                raise file.not_finite(cells, at)
    heading = file.heading(columns[h.GAIN])
    if sent and (h.RECEIVED.fits(heading) or not h.GAIN.fits(heading)):
        power, _ = parse_numbers(file, file.cells(sent))
        sent_dbm = to_db(power.clip(0)) if h.unit_of(header[sent[0]]) == "mw" else power
        if (wild := ~(np.abs(sent_dbm) <= _MOST_SENT_DBM) & ~np.isnan(levels)).any():
            raise file.error(
                "this transmit power is none in dBm; mend it", file.line_of(int(wild.argmax()))
            )
    else:
        sent = []
    if sent or sent_dbm:
        file.notes.append(f"less the transmit power in {file.labels(sent) or 'the first line'}")
    file.skip_columns([*columns.values(), *channel, *sent])
    time_s = _seconds(file, columns[h.TIME]) if h.TIME in columns else np.zeros(len(cells))
    return _measurements(
        file, ends, time_s, levels, units, heading, 0.0 if sent_dbm is None else sent_dbm
    )


def _measurements(
    file: InputFile,
    ends: list[str],
    time_s: Floats,
    levels: Floats,
    units: list[str],
    heading: str,
    sent_dbm: Floats | float,
) -> Trace:
    index = {name: at for at, name in enumerate(node_order(set(ends)))}
    if not 2 <= len(index) <= MAX_NODES:
        raise file.error(f"it names {len(index):,} nodes; a network needs 2 to {MAX_NODES:,}")
    sender, listener = np.array([index[name] for name in ends]).reshape(2, -1)
    gain_db = (
        gains_db(file, np.where(sender == listener, np.nan, levels), units, heading) - sent_dbm
    )
    if not (heard := gain_db > -np.inf).any():
        raise file.error("it holds no link between two nodes; give rows of tx,rx,gain_db")
    rows = time_s[heard], sender[heard], listener[heard], gain_db[heard]
    return settle_directions(file, Trace(tuple(index), *rows))


def _seconds(file: InputFile, column: int) -> Floats:
    """Read times: dates, or numbers in the unit that the heading, the cells or their size show."""
    cells = file.cells([column])
    if DATE.match(cells[0]):
        seconds = {}
        for cell in dict.fromkeys(cells):
            with contextlib.suppress(ValueError):
                moment = datetime.fromisoformat(cell)
                seconds[cell] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        times, units = np.array([seconds.get(cell, np.nan) for cell in cells]), ["s"]
    else:
        times, units = parse_numbers(file, cells)
    # A count since 1970 shows its unit by its size.
    by_size = ("s", "ms", "us", "ns")[np.searchsorted([1e11, 1e14, 1e17], times[0])]
    usual = next((word for word in h.words_of(file.heading(column)) if word in h.SECONDS), by_size)
    times = times * [h.SECONDS.get(unit or usual, np.nan) for unit in units]
    if not (timely := np.abs(times) < 1e11).all():
        at = int(timely.argmin())
        problem = f"{cells[at]!r:.40} is not a time; give seconds, or as 2024-02-03 10:00:01.5"
        raise file.error(problem, file.line_of(at))
    file.notes.append(f"times in {units[0] or usual}")
    return np.asarray(times)


def _k7_power_dbm(file: InputFile) -> float | None:
    """Give the transmit power from the JSON line that opens a K7 trace; None for other files."""
    try:
        power_dbm = json.loads(file.data[:100_000].splitlines()[0]).get("txpower", 0)
    except (ValueError, RecursionError, AttributeError):
        return 0.0 if ".k7" in file.path.suffixes else None
    if not isinstance(power_dbm, int | float) or not abs(power_dbm) <= _MOST_SENT_DBM:
        raise file.error(f"txpower is {power_dbm!r:.40}; give a number in dBm", 1)
    return float(power_dbm)


def _keep_channel(file: InputFile, cells: list[str], link: list[int]) -> None:
    """Keep the rows of the channel wanted, or those of every channel."""
    labels, wanted = [cell.removesuffix(".0") for cell in cells], file.options.trace_channel
    channels = name_list(node_order(set(labels) - {""}), most=20)
    if wanted is not None:
        if str(wanted) not in labels:
            remedy = f"give --trace-channel one of {channels}" if channels else "drop the flag"
            raise file.error(f"it has no channel {wanted}; {remedy}")
        file.rows = [
            row for row, label in zip(file.rows, labels, strict=True) if label == str(wanted)
        ]
        file.notes.append(f"channel {wanted}")
    elif len(set(labels) - {""}) > 1:
        file.doubts.append(f"pooled the channels {channels}; choose one with --trace-channel")
        # A row with no channel sums up its link's other rows, and would count them twice.
        entries = [
            (row, each, (*map(row.cell, link),))
            for row, each in zip(file.rows, labels, strict=True)
        ]
        itemised = {ends for _, label, ends in entries if label}
        file.rows = [row for row, label, ends in entries if label or ends not in itemised]
