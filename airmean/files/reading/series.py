"""A sensor log: rows of time, node and value, or a time and a column for each node."""

import re
from dataclasses import replace

import numpy as np

from airmean.core.choices import MAX_NODES, MAX_SIZE
from airmean.core.series import Series
from airmean.core.units import Floats
from airmean.errors import InputError
from airmean.files.names import from_cell, loosely, node_order
from airmean.files.reading.columns import (
    ASIDE,
    INDEX,
    NODE,
    SECONDS,
    SERIES,
    SUMMARY,
    TIME,
    UNITS,
    VALUE,
    Role,
)
from airmean.files.reading.containers import read_array
from airmean.files.reading.input_file import WHOLE, InputFile, Row
from airmean.files.reading.numbers import LIMIT, is_gap, is_number, parse_numbers
from airmean.files.reading.per_node import FIRST_ENTRY
from airmean.files.reading.table import PREAMBLE_ROWS, is_units_row, load_rows
from airmean.files.reading.times import is_moment, join_dates_and_times, read_times

_WHEN = Role(
    f"{TIME.headings} createdat recordedat lastchanged lastupdated unixtime uptime millis epoch "
    "seconds",
    "|".join([*SECONDS, "utc", "local", "unix", "epoch", "stamp"]),
)
_WHO = Role(f"{NODE.headings} entity location room place topic", NODE.fillers, is_number=False)
_COUNTER = Role(f"{INDEX.headings} id entry record sample", INDEX.fillers)
_DATE_PART = Role("year month hour minute weekday")
_CODES = (-9999, -999.9, -999, -200, -127, 999.9, 9999, 65535)  # Loggers' words for "no reading".
_SAMPLE_ROWS = 2000


def series_in(file: InputFile) -> Series:
    """Read every reading of every node."""
    if (array := read_array(file, SERIES)) is not None:
        if array.ndim != 2 or min(array.shape) < 2:
            raise file.error(f"an array of shape {array.shape}; give rows of a time and readings")
        file.row_word = "row"
        file.rows = [Row(at, tuple(map(repr, row))) for at, row in enumerate(array.tolist(), 1)]
    else:
        load_rows(file, SERIES)
        _find_log(file)
    if FIRST_ENTRY in file.header and not file.options.column:
        file.options = replace(file.options, vector=True)
    columns = _Columns(file)
    time = columns.time()
    node = columns.node(time)
    values = columns.values(time, node)
    file.skip_columns([time, *values, *([] if node is None else [node])])
    readings = np.stack([_readings(file, at) for at in values], axis=1)
    taken = np.flatnonzero(~np.isnan(readings).all(axis=1))
    file.rows, readings = [file.rows[at] for at in taken], readings[taken]
    if not file.rows:
        raise file.error(f"no readings in {file.labels(values)}; choose columns with --column")
    if node is None:
        time_s = read_times(file, time, np.zeros(len(readings), dtype=int))
        names = [name for name in columns.names(values) for _ in time_s]
        time_s, readings = np.tile(time_s, len(values)), readings.T.reshape(-1, 1)
    else:
        names = file.names(file.cells([node]))
        _refuse_twins(file, names)
        time_s = read_times(file, time, np.unique(names, return_inverse=True)[1])
    return _as_series(file, names, time_s, readings)


def refused_as_values(file: InputFile, error: InputError) -> InputError:
    """Point to ``--series`` if a file that was refused as values has rows at several times."""
    try:
        load_rows(file, SERIES)
        _find_log(file)
        columns = _Columns(file)
        time = columns.time()
    except InputError:
        return error
    stated = _WHEN.fits(file.heading(time)) or is_moment(file.rows[0].cell(time))
    if not stated or len(set(columns.cells[time])) < 2:
        return error
    others = (at for at in columns.filled if at != time and not columns.counts_rows(at))
    if any(columns.may_name_each_row(at) for at in others):
        return InputError(
            f"{error}. If this is a series of readings over time, give it as --series"
        )
    return file.error(
        "this is a series of readings over time, and --values takes one row for each node; give "
        "it as --series to track it"
    )


def _find_log(file: InputFile) -> None:
    """Set the file's header, and keep only its rows of data."""

    def is_data(row: Row) -> bool:
        numbers = sum(map(is_number, row.cells))
        timed = any(map(is_moment, row.cells)) or is_number(row.cells[0]) or numbers > 1
        return numbers > 0 and timed and len(row.cells) > 1 and not _WHEN.columns(row.cells)

    top = file.rows[:PREAMBLE_ROWS]
    first = next(filter(is_data, top), None)
    if first is None:
        raise file.error(f"no row has a time and a reading; a series is rows of {SERIES.header}")
    start = top.index(first)
    above = sorted([*top[:start], *file.comments], key=lambda row: row.line)
    above = [row for row in above if row.line < first.line and not any(map(is_moment, row.cells))]
    units = above.pop() if len(above) > 1 and is_units_row(above[-1]) else None
    # A log may open with rows that have a time and no reading yet. Between spaces, the heading of
    # its times may stand over up to three cells.
    spare = 2 * (file.delimiter == " ")
    wide = [row for row in above if len(row.filled) > 1 and not is_number(row.cells[0])]
    wide = [row for row in wide if len(row.cells) + spare >= len(first.filled)]
    head = next((row for row in wide if _WHEN.columns(row.cells)), None)
    if head is None and wide and wide[-1] not in file.comments:
        head = wide[-1]
    if head:
        file.header = tuple(
            f"{cell} ({units.cell(at)})" if units and _WHEN.fits(cell) and units.cell(at) else cell
            for at, cell in enumerate(head.cells)
        )
    early = [row for row in top[:start] if head and row.line > head.line and row is not units]
    rows = [*filter(lambda row: any(map(is_moment, row.cells)), early), *file.rows[start:]]
    file.rows = [row for row in rows if not head or row.cells != head.cells]
    while len(file.rows) > 1 and SUMMARY.fullmatch(file.rows[-1].cells[0]):
        file.skip(file.row_word, [str(file.rows.pop().line)])
    join_dates_and_times(file)
    most = len(file.header or first.cells)
    if spilled := next((row for row in file.rows if any(map(is_number, row.cells[most:]))), None):
        remedy = "head each column, and put quotes around a cell that holds a comma or a space"
        raise file.error(
            f"{len(spilled.cells)} cells where {most} are expected; {remedy}", spilled.line
        )


class _Columns:
    """Which of a log's columns hold the time, the node and the readings."""

    def __init__(self, file: InputFile) -> None:
        self._file = file
        rows = file.rows if len(file.rows) <= 2 * _SAMPLE_ROWS else _ends_and_between(file.rows)
        width = max(len(row.cells) for row in rows)
        self.cells = [[cell for row in rows if (cell := row.cell(at))] for at in range(width)]
        self.filled = [at for at in range(width) if self.cells[at]]

    def is_numeric(self, at: int) -> bool:
        cells = [cell for cell in self.cells[at] if not is_gap(cell)]
        return 2 * sum(map(is_number, cells)) > len(cells)

    def is_distinct(self, at: int) -> bool:
        return len(set(self.cells[at])) == len(self.cells[at])

    def may_name_each_row(self, at: int) -> bool:
        like_names = not self.is_numeric(at) or all(map(WHOLE.fullmatch, self.cells[at]))
        return like_names and self.is_distinct(at)

    def counts_rows(self, at: int) -> bool:
        heading = self._file.heading(at)
        unheaded = bool(self._file.header) and not heading
        counts = self.is_distinct(at) and all(map(str.isdigit, self.cells[at]))
        return counts and (unheaded or _COUNTER.fits(heading))

    def time(self) -> int:
        if flagged := self._flagged(self._file.options.column, "time"):
            return flagged[0]
        dated = [at for at in self.filled if is_moment(self.cells[at][0])]
        headed = [at for at in _WHEN.columns(self._file.header) if at in self.filled]
        leading = [at for at in self.filled if not self.counts_rows(at)][:1]
        found = [at for at in headed if at in dated] or dated or headed
        if not found and not (
            leading and self.is_numeric(leading[0]) and self._is_ordered(*leading)
        ):
            raise self._file.error(
                f"no time among the columns {self._file.labels(self.filled)}; head one time, or "
                "give --column time=NAME"
            )
        return (found or leading)[0]

    def node(self, time: int) -> int | None:
        """Give the column that names the nodes, or None if each node has a column."""
        file, flag = self._file, self._file.options.node_column
        free = [at for at in self.filled if at != time and not is_moment(self.cells[at][0])]
        if flagged := self._flagged(flag):
            return flagged[0]
        if (
            flag == "none"
            or sum(name in file.expected for name in self.names(free) if file.header) > 1
        ):
            return None
        free = [at for at in free if not (ASIDE.fits(file.heading(at)) or self.counts_rows(at))]
        free = [at for at in free if len(set(self.cells[at])) > 1 or _WHO.fits(file.heading(at))]
        headed = [at for at in free if _WHO.fits(file.heading(at))]
        whole = [at for at in free[:-1] if all(map(WHOLE.fullmatch, self.cells[at]))]
        pool = headed or [at for at in free if not self.is_numeric(at)]
        expected = [at for at in {*pool, *whole} if self._names_expected_nodes(at)]
        pool = [at for at in pool if at in expected] or pool or sorted(expected)
        if not pool and not file.header and whole and len(free) != len(file.expected):
            pool = [at for at in whole if not self.is_distinct(at)]
            if pool and (len(free) > 2 or self.is_distinct(time)):
                raise self._unclear_node(pool)
        if len({len(set(self.cells[at])) for at in pool}) > 1:  # Two names for one node are fine.
            raise self._unclear_node(pool)
        return pool[0] if pool else None

    def values(self, time: int, node: int | None) -> list[int]:
        file = self._file
        free = [at for at in self.filled if at not in (time, node) and self.is_numeric(at)]
        flagged = [at for at in self._flagged(file.options.column) if at not in (time, node)]
        named = [at for at in free if node is None and file.heading(at) in file.expected]
        pool = flagged or [at for at in free if at in named or not self._is_aside(at)] or free
        if node is None and file.options.vector:
            raise file.error("a series of vectors needs a column that names the nodes; add one")
        if not 1 <= len(pool) <= (MAX_NODES if node is None else MAX_SIZE):
            raise file.error(f"{len(pool):,} columns hold readings; a series is {SERIES.header}")
        if node is None or file.options.vector:
            return pool
        headed = [at for at in pool if VALUE.fits(file.heading(at))]
        best = [at for at in headed if VALUE.rank(file.heading(at)) == 0] or headed or pool
        if len(best) > 1:
            raise file.error(
                f"the value could be in the columns {file.labels(best)}; choose with --column "
                "NAME, or give --vector for all, or --node-column none if each column is a node"
            )
        file.notes.append(
            f"took column {file.labels(best)} as value, {file.labels([node])} as node"
        )
        return best

    def names(self, columns: list[int]) -> list[str]:
        """Name the nodes whose columns these are. The network's names may lack a heading's unit."""
        file = self._file
        if not file.header:
            in_order = len(file.expected) == len(columns)
            return [*file.expected] if in_order else [*map(str, range(len(columns)))]
        names = []
        for heading in (from_cell(file.heading(at) or str(at + 1)) for at in columns):
            *name, unit = re.split(r"[ _]*[ _(\[]", heading.rstrip(")]"))
            bare = heading[: heading.rindex(unit)].rstrip(" _([") if name else heading
            has_unit = unit.casefold() in UNITS or heading.endswith((")", "]"))
            renamed = has_unit and bare in file.expected and heading not in file.expected
            names.append(bare if renamed else heading)
        return names

    def _is_aside(self, at: int) -> bool:
        heading = self._file.heading(at)
        other = len(heading) > 1 and any(role.fits(heading) for role in (ASIDE, _WHEN, _DATE_PART))
        return other or self.counts_rows(at)

    def _is_ordered(self, at: int) -> bool:
        """Tell whether a column of numbers mostly rises or falls, as times do."""
        numbers, _ = parse_numbers(self._file, [*filter(is_number, self.cells[at])])
        steps = np.sign(np.diff(numbers.clip(-LIMIT, LIMIT)))
        return bool(abs(steps.sum()) >= 0.3 * np.count_nonzero(steps))

    def _names_expected_nodes(self, at: int) -> bool:
        names = {found[1] if (found := WHOLE.fullmatch(c)) else c for c in self.cells[at]}
        return 2 * len(names.intersection(self._file.expected)) > len(names) > 1

    def _flagged(self, flag: str | None, meaning: str = "") -> list[int]:
        """List the columns that a flag names. It serves every file, so some may not be here."""
        labels = {self._file.labels([at]).casefold(): at for at in reversed(self.filled)}
        items = [flag] if flag and flag.casefold() in labels else (flag or "").split(",")
        pairs = [item.rpartition("=")[::2] for item in items if item]
        wanted = [name for role, name in pairs if TIME.fits(role) == bool(meaning)]
        return [labels[name] for name in (w.strip().casefold() for w in wanted) if name in labels]

    def _unclear_node(self, pool: list[int]) -> InputError:
        return self._file.error(
            f"the node could be in the columns {self._file.labels(pool)}; choose with "
            "--node-column NAME, or give --node-column none if each column is a node"
        )


def _ends_and_between(rows: list[Row]) -> list[Row]:
    """Sample a long log. A stride alone could meet only one of the nodes that take turns."""
    return rows[:_SAMPLE_ROWS] + rows[_SAMPLE_ROWS :: len(rows) // _SAMPLE_ROWS]


def _refuse_twins(file: InputFile, names: list[str]) -> None:
    """Refuse a name that is typed in two ways, unless the network has a node of each."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        twin = seen.setdefault(loosely(name), name)
        if twin != name and not {twin, name} <= {*file.expected}:
            problem = f"{twin!r} and {name!r} look like one node; spell it one way"
            raise file.error(problem, file.line_of(names.index(name)))


def _readings(file: InputFile, column: int) -> Floats:
    """Give a column's numbers, with NaN for its gaps and for what a sensor wrote when it failed."""
    cells = file.cells([column])
    numbers, units = parse_numbers(file, [cell if is_number(cell) else "" for cell in cells])
    if len(given := list(dict.fromkeys(filter(None, units)))) > 1:
        at = units.index(given[1])
        problem = f"{cells[at]!r} is not in {given[0]} like those above; give readings in one unit"
        raise file.error(problem, file.line_of(at))
    coded = np.isin(numbers, _CODES)
    if len(others := numbers[~coded & (np.abs(numbers) <= LIMIT)]):
        coded &= np.abs(numbers - others.mean()) > 2 * np.ptp(others)
    failed = coded | (np.abs(numbers) > LIMIT)
    failed |= [not (is_number(cell) or is_gap(cell)) for cell in cells]
    if failed.any():
        at = int(failed.argmax())
        file.doubts.append(
            f"left out {failed.sum():,} in {file.labels([column])} that are no reading, first "
            f"{cells[at]!r:.40} on {file.row_word} {file.line_of(at)}"
        )
    return np.where(failed, np.nan, numbers)


def _as_series(file: InputFile, names: list[str], time_s: Floats, readings: Floats) -> Series:
    """Drop the gaps. Within a vector, an entry that is missing keeps its last reading."""
    taken = ~np.isnan(readings).all(axis=1)
    nodes = node_order({names[at] for at in np.flatnonzero(taken).tolist()})
    if not 1 <= len(nodes) <= MAX_NODES:
        raise file.error(f"it has readings of {len(nodes):,} nodes; the limit is {MAX_NODES:,}")
    index = {name: row for row, name in enumerate(nodes)}
    node = np.array([index.get(name, -1) for name in names])[taken]
    order = np.lexsort((time_s[taken], node))
    node, time_s, readings = node[order], time_s[taken][order], readings[taken][order]
    for row, name in enumerate(nodes) if np.isnan(readings).any() else ():
        for entry in readings[np.searchsorted(node, row) : np.searchsorted(node, row + 1)].T:
            if not len(known := np.flatnonzero(~np.isnan(entry))):
                raise file.error(f"node {name} has no reading in one of the vector's columns")
            entry[:] = entry[known[np.maximum(np.cumsum(~np.isnan(entry)) - 1, 0)]]
    twice = (np.diff(node) == 0) & (np.diff(time_s) == 0) & np.diff(readings, axis=0).any(axis=1)
    if 10 * twice.sum() > len(twice):
        file.doubts.append(
            f"{twice.sum():,} readings differ from another of the same node and time, and the last "
            "counts; if the file mixes quantities, keep the rows of one"
        )
    return Series(
        nodes, time_s - time_s.min(), node, readings if file.options.vector else readings[:, 0]
    )
