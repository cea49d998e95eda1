"""Measured links as a file lists them: in rows, a K7 trace, a square table or an array."""

import json
import re
from dataclasses import replace

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.network import Trace
from airmean.core.units import Floats, to_db
from airmean.errors import name_list
from airmean.files.names import from_cell, node_order
from airmean.files.reading.columns import (
    CHANNEL,
    GAIN,
    GAINS,
    LISTENER,
    RECEIVED,
    SENDER,
    SENT,
    SUMMARY,
    TIME,
    TRACE,
    Kind,
    Role,
    unit_of,
    words_of,
)
from airmean.files.reading.containers import read_array
from airmean.files.reading.gains import gains_db, settle_directions
from airmean.files.reading.input_file import InputFile, Row
from airmean.files.reading.numbers import is_gap, is_number, parse_numbers
from airmean.files.reading.table import find_header, find_table, load_rows
from airmean.files.reading.times import read_times

_TITLE_ROWS = 20
_NUMBERED = re.compile(r"\d+(?:[.,]0+|[a-zA-Z])?")


def find_square(file: InputFile) -> tuple[list[str], bool] | None:
    """Find a square table at the end of a file, and keep only its numbers as the file's rows.

    Returns:
        The node of each row and column, and whether the corner says that the rows are senders.
    """
    width = len(file.rows[-1].cells)
    # A trailing delimiter adds a column that is empty all the way down.
    while width and not any(file.cells([width - 1])):
        width -= 1
    if len(file.rows) > width + _TITLE_ROWS:
        return None
    for start in range(min(len(file.rows), _TITLE_ROWS)):
        for margin in 0, width - 1:
            if found := _named_both_ways(file, start, margin):
                return found
    names = _plain(file, width, 0) or _plain(file, width, 1)
    return (names, False) if names else None


def _named_both_ways(file: InputFile, start: int, margin: int) -> tuple[list[str], bool] | None:
    """Find a table whose row ``start`` and column ``margin`` name the same nodes, in any order."""
    head, *rows = file.rows[start:]
    rows = [row for row in rows if any(map(is_number, row.cells)) or row.cell(margin)]
    if not rows:
        return None
    # R leaves out the corner, and so does a file parted by spaces.
    shift = int(margin == 0 and len(head.cells) == len(rows[0].cells) - 1)
    corner = "" if shift else head.cell(margin)
    down = [_label(row.cell(margin)) for row in rows]
    labels = {
        at: _label(cell) for at, cell in enumerate(head.cells, shift) if at != margin and cell
    }
    # R heads the columns of the rows 1, 2 with V1, V2 or X1, X2.
    across = {
        each if each in down else re.sub(r"^[vx](?=\d)", "", each): at
        for at, each in labels.items()
    }
    if len(rows) > 2 and SUMMARY.fullmatch(down[-1]) and down[-1] not in across:
        del rows[-1], down[-1]
    columns = [across[label] for label in down if label in across]
    if len(set(down)) < len(down) or len(columns) < 2 or 2 * len(columns) <= len(down):
        return None
    spare = (
        at for at in labels if at not in columns and any(is_number(row.cell(at)) for row in rows)
    )
    if odd := [labels[at] for at in spare] + [label for label in down if label not in across]:
        problem = f"the rows and the columns of this table differ in {name_list(odd)}"
        raise file.error(f"{problem}; give each node one row and one column", head.line)
    _refuse_ragged(file, rows, max(margin, *columns) + 1, len(head.cells) + shift)
    file.rows = [Row(row.line, tuple(row.cells[at] for at in columns)) for row in rows]
    ends = [word for word in words_of(corner) if SENDER.fits(word) or LISTENER.fits(word)]
    return file.names([row.cells[margin] for row in rows]), bool(ends) and SENDER.fits(ends[0])


def _label(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", from_cell(cell).casefold())


def _plain(file: InputFile, width: int, margin: int) -> list[str] | None:
    """Find a table with names above it, beside it (a margin of 1), or nowhere."""
    size = width - margin
    if not 2 <= size <= len(file.rows):
        return None
    above, rows = file.rows[:-size], file.rows[-size:]
    head = above.pop() if above and not margin and _reads_as_names(above[-1], size) else None
    more_rows = any(sum(map(is_number, row.cells)) >= max(size - 1, 2) for row in above)
    more_rows |= any(len(row.filled) == width and any(map(_is_level, row.filled)) for row in above)
    if more_rows or not _is_square_on_purpose(rows, margin):
        return None
    names = (
        head.filled
        if head
        else [row.cells[0] if margin else str(at) for at, row in enumerate(rows)]
    )
    if len(set(names)) < size:
        return None
    _refuse_ragged(file, rows, width, width)
    file.rows = [Row(row.line, row.cells[margin:width]) for row in rows]
    return file.names(names)


def _is_square_on_purpose(rows: list[Row], margin: int) -> bool:
    """Tell a table from as many rows of tx,rx,gain as they have columns."""
    if margin and any(_is_level(row.cells[0]) for row in rows):
        return False
    columns = zip(*(row.cells[margin:] for row in rows), strict=False)
    if any(not any(is_number(cell) or is_gap(cell) for cell in each) for each in columns):
        return False
    if len({row.cell(margin + at) for at, row in enumerate(rows)}) == 1:
        return True
    # An empty corner means a triangle that lost its empty row and column.
    levels_first = any(_is_level(cell) for row in rows for cell in row.cells[:2])
    return not margin and levels_first and bool(rows[-1].cell(0) and rows[0].cells[-1])


def _reads_as_names(row: Row, size: int) -> bool:
    """Tell names from levels, and from a title that happens to have as many words."""
    title = {"db", "gain", "gains", "matrix"}.intersection(words_of(" ".join(row.cells)))
    return len(row.filled) == size and not title and not any(map(_is_level, row.filled))


def _is_level(cell: str) -> bool:
    """Tell whether a cell could be a gain, and hardly a name."""
    return is_gap(cell) or (is_number(cell) and not _NUMBERED.fullmatch(cell))


def _refuse_ragged(file: InputFile, rows: list[Row], least: int, most: int) -> None:
    for row in rows:
        if len(row.cells) < least or any(row.cells[most:]):
            remedy = "give each row one for every node, with nan where there is no link"
            raise file.error(
                f"{len(row.cells)} cells where the table has {most}; {remedy}", row.line
            )


_LINK_TAGS = ("gain", "link", "edge")
_MOST_SENT_DBM = 100


def read_links(file: InputFile, kind: Kind) -> Trace:
    """Read every measurement of a link. In a file of gains, all are at time 0."""
    if (matrix := read_array(file, kind)) is not None:
        if kind is TRACE or matrix.ndim != 2 or not 2 <= len(matrix) == len(matrix.T) <= MAX_NODES:
            remedy = f"give rows of {kind.header}, or as --gains N x N with listeners as rows"
            raise file.error(f"an array of shape {matrix.shape}; {remedy}")
        return _from_square(file, [*map(str, range(len(matrix)))], False, matrix.T.ravel(), [])
    load_rows(file, kind)
    # No level in dB runs into thousands, so -72,205 needs no asking.
    in_db = file.options.gain_unit != "linear" and file.delimiter != ","
    ends = (cell for row in file.rows[-20:] for cell in row.cells if cell[-1:].isdigit())
    if in_db and not file.options.decimal and any("," in cell for cell in ends):
        file.options = replace(file.options, decimal="comma")
    if kind is GAINS and not find_header(file, kind) and (square := find_square(file)):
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


def _from_rows(file: InputFile, columns: dict[Role, int]) -> Trace:
    link = [columns[SENDER], columns[LISTENER]]
    header = [file.heading(at) for at in range(len(file.rows[0].cells))]
    channel, sent = (role.columns(header)[:1] for role in (CHANNEL, SENT))
    _keep_channel(file, file.cells(channel), link)
    ends, cells = file.names(file.cells(link)), file.cells([columns[GAIN]])
    levels, units = parse_numbers(file, cells)
    sent_dbm: Floats | float | None = _k7_power_dbm(file)
    # A log lists the packets that it did not hear. Elsewhere a gap is more likely a slip.
    if sent_dbm is None and TIME not in columns:
        for at in np.flatnonzero(np.isnan(levels)).tolist():
            if ends[at] != ends[at + len(cells)]:
                raise file.not_finite(cells, at)
    heading = file.heading(columns[GAIN])
    if sent and (RECEIVED.fits(heading) or not GAIN.fits(heading)):
        power, _ = parse_numbers(file, file.cells(sent))
        sent_dbm = to_db(power.clip(0)) if unit_of(header[sent[0]]) == "mw" else power
        if (wild := ~(np.abs(sent_dbm) <= _MOST_SENT_DBM) & ~np.isnan(levels)).any():
            raise file.error(
                "this transmit power is none in dBm; mend it", file.line_of(int(wild.argmax()))
            )
    else:
        sent = []
    if sent or sent_dbm:
        file.notes.append(f"less the transmit power in {file.labels(sent) or 'the first line'}")
    file.skip_columns([*columns.values(), *channel, *sent])
    time_s = np.zeros(len(cells))
    if TIME in columns:
        links = list(map("\n".join, zip(ends[: len(cells)], ends[len(cells) :], strict=True)))
        time_s = read_times(file, columns[TIME], np.unique(links, return_inverse=True)[1])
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
