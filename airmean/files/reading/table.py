"""A table's rows of data, found among its titles, headers and totals."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from airmean.errors import InputError
from airmean.files.reading.columns import assign_columns
from airmean.files.reading.grid import Grid, Row
from airmean.files.reading.headings import SUMMARY, UNITS, Kind, candidates, is_header
from airmean.files.reading.numbers import Numbers, is_gap, is_number, parse_numbers
from airmean.files.reading.options import ReadOptions

logger = logging.getLogger(__name__)

_PREAMBLE_ROWS = 100


@dataclass(frozen=True)
class Table:
    """The rows of data in a grid, and the columns that a kind of file needs.

    Attributes:
        header: Each column's heading, with its unit; empty if the file has none.
        name_columns: The column of each of the kind's names.
        number_columns: The column of each of its numbers.
    """

    grid: Grid
    header: tuple[str, ...]
    rows: list[Row]
    name_columns: tuple[int, ...]
    number_columns: tuple[int, ...]

    def heading(self, column: int) -> str:
        """Give a column's heading, or ""."""
        return self.header[column] if column < len(self.header) else ""

    def names(self) -> list[str]:
        """Give the names, one column after the other."""
        rows = self.rows * len(self.name_columns)
        return self.grid.node_names(self._cells(self.name_columns), rows)

    def numbers(self, options: ReadOptions) -> Numbers:
        """Give the numbers, one column after the other."""
        rows = self.rows * len(self.number_columns)
        return parse_numbers(self.grid, self._cells(self.number_columns), rows, options.decimal)

    def not_a_number(self, index: int) -> InputError:
        """Word the refusal of one of ``numbers``, where a finite one is needed."""
        column, at = divmod(index, len(self.rows))
        cell = self.rows[at].cell(self.number_columns[column])
        problem = f"{cell!r} is not a finite number" if cell else "a number is missing"
        return InputError(
            f"{self.grid.place(self.rows[at])}: {problem}; correct it or remove the row"
        )

    def _cells(self, columns: Sequence[int]) -> list[str]:
        return [row.cell(column) for column in columns for row in self.rows]


def find_header(grid: Grid, kind: Kind) -> int | None:
    """Find the row with a known heading for every column, and give its index."""
    rows = enumerate(grid.rows[:_PREAMBLE_ROWS])
    return next((index for index, row in rows if is_header(row.cells, kind)), None)


def find_table(grid: Grid, kind: Kind, options: ReadOptions) -> Table:
    """Find the data among titles, headers and totals; refuse what could be read in two ways."""
    header, rows = _header_and_rows(grid, kind)
    if header and rows and _is_units_row(rows[0]):
        header = tuple(f"{cell} ({rows[0].cell(at)})" for at, cell in enumerate(header))
        rows = rows[1:]
    while rows and _is_closing_remark(rows[-1]):
        logger.info("%s: skipped the remark %.40r", grid.place(rows[-1]), rows.pop().filled[0])
    if not rows:
        raise InputError(f"{grid.path} has a header but no rows; add rows of {kind.header}")
    columns = assign_columns(grid, kind, header, rows, options.column)
    table = Table(grid, header, rows, columns[: len(kind.names)], columns[len(kind.names) :])
    _refuse_spilled_cells(table)
    if _ends_with_summary(table, options):
        logger.info("%s: skipped the row %r", grid.place(rows[-1]), rows.pop().filled[0])
    return table


def _is_data(row: Row, kind: Kind) -> bool:
    filled = row.filled
    return len(filled) >= len(kind.roles) and sum(map(is_number, filled)) >= len(kind.numbers)


def _header_and_rows(grid: Grid, kind: Kind) -> tuple[tuple[str, ...], list[Row]]:
    start = find_header(grid, kind)
    if start is not None:
        header, above = grid.rows[start].cells, grid.rows[:start]
        # Sorting a file moves its header among the rows, and joining files repeats it.
        if len(above) > 1 and all(
            _is_data(row, kind) and len(row.cells) == len(header) for row in above
        ):
            start = 0
        return header, [row for row in grid.rows[start:] if row.cells != header]
    top = grid.rows[:_PREAMBLE_ROWS]
    start = next((index for index, row in enumerate(top) if _is_data(row, kind)), None)
    if start is None:
        raise _no_data(grid, kind)
    first = grid.rows[start]
    above = sorted((*top[:start], *grid.comments), key=lambda row: row.line)
    above = [row for row in above if row.line < first.line]
    header = above[-1].cells if above and _may_be_header(above[-1], grid, first, kind) else ()
    for row in top[:start]:
        if row.cells != header and _shares_names(row, grid.rows[start:], kind):
            return (), grid.rows[grid.rows.index(row) :]  # A faulty row, which must be heard of.
    if titles := [row for row in top[:start] if row.cells != header]:
        logger.info(
            "%s: took %.40r for a title", grid.place(titles[-1]), " ".join(titles[-1].filled)
        )
    return header, grid.rows[start:]


def _may_be_header(row: Row, grid: Grid, first: Row, kind: Kind) -> bool:
    if len(row.cells) != len(first.cells) or any(map(is_number, row.cells)):
        return False
    known = any(candidates(role, row.cells) for role in kind.roles)
    if row in grid.comments:
        return known
    return known or (len(row.filled) >= len(kind.roles) and not _shares_names(row, grid.rows, kind))


def _shares_names(row: Row, rows: list[Row], kind: Kind) -> bool:
    """Tell a row of data with a bad number from a title, by how it starts."""
    if len(row.cells) > len(rows[-1].cells) or not row.cells[0]:
        return False
    others = {cell for other in rows if other is not row for cell in other.cells[: len(kind.names)]}
    return row.cells[0] in others or row.cells[0].isdigit() or is_gap(row.filled[-1])


def _no_data(grid: Grid, kind: Kind) -> InputError:
    row = grid.rows[min(1, len(grid.rows) - 1)]
    shown = (grid.delimiter or ",").join(row.cells)
    if len(row.filled) < len(kind.roles):
        cause = f"has {len(row.filled)} of the {len(kind.roles)} columns"
    else:
        cause = "lacks a number"
    return InputError(
        f"{grid.place(row)}: {shown!r:.60} {cause}; {kind.noun} are rows of {kind.header}"
    )


def _is_units_row(row: Row) -> bool:
    return (
        all(
            cell.strip("()[]").casefold() in {*UNITS, "-", "", "unit", "units"}
            for cell in row.cells
        )
        and row.cells[0].casefold() not in UNITS
    )


def _is_closing_remark(row: Row) -> bool:
    return len(row.filled) == 1 and len(re.findall(r"\S+", row.filled[0])) > 2


def _ends_with_summary(table: Table, options: ReadOptions) -> bool:
    """Tell a row of totals from a node that happens to be called "total"."""
    last = table.rows[-1]
    if len(table.rows) < 3 or not SUMMARY.fullmatch(last.filled[0]):
        return False
    if not all(last.cell(column) for column in table.name_columns + table.number_columns):
        return True
    *numbers, stated = table.numbers(options).values[: len(table.rows)].tolist()
    sums = sum(numbers), sum(numbers) / len(numbers)
    return any(math.isclose(stated, each, rel_tol=5e-3) for each in sums)


def _refuse_spilled_cells(table: Table) -> None:
    """Catch a delimiter inside a cell, which moves every cell after it: 23,5 would read as 23."""
    last = max(table.name_columns + table.number_columns)
    width = max(len(table.header), last + 1)
    while width > last + 1 and not table.heading(width - 1):
        width -= 1
    for row in table.rows:
        if (
            len(row.cells) > width
            and any(map(is_number, row.cells[last + 1 :]))
            and any(row.cells[width:])
        ):
            raise InputError(
                f"{table.grid.place(row)}: {len(row.filled)} cells where {width} are expected; "
                "head each column, and put quotes around a cell that holds a comma or a space"
            )
