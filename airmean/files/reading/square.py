"""Gains laid out as an N x N table, with or without node names along its edges."""

import re
from dataclasses import dataclass

from airmean.errors import InputError
from airmean.files.reading.grid import Grid, Row
from airmean.files.reading.headings import SENDER, words_of
from airmean.files.reading.numbers import Numbers, is_gap, is_number, parse_numbers
from airmean.files.reading.options import ReadOptions

_NUMBERED = re.compile(r"\d+(?:[.,]0+|[a-zA-Z])?")


@dataclass(frozen=True)
class Square:
    """A square table.

    Attributes:
        rows: Its rows, less any names.
        senders_are_rows: Whether its corner says so, as in ``tx/rx``. Listeners are, otherwise.
    """

    grid: Grid
    rows: list[Row]
    row_names: list[str]
    column_names: list[str]
    senders_are_rows: bool = False

    def numbers(self, options: ReadOptions) -> Numbers:
        """Give the cells row by row. A node's own cell may hold anything, and counts as empty."""
        cells = [
            "" if name == own else cell
            for row, own in zip(self.rows, self.row_names, strict=True)
            for cell, name in zip(row.cells, self.column_names, strict=True)
        ]
        rows = [row for row in self.rows for _ in self.rows]
        return parse_numbers(self.grid, cells, rows, options.decimal)


def find_square(grid: Grid) -> Square | None:
    """Find a square table at the end of a grid, if that is what it holds."""
    width = len(grid.rows[-1].cells)
    # A trailing delimiter adds a column that is empty all the way down.
    while width and not any(row.cell(width - 1) for row in grid.rows):
        width -= 1
    return _named_both_ways(grid, width) or _plain(grid, width, 0) or _plain(grid, width, 1)


def _named_both_ways(grid: Grid, width: int) -> Square | None:
    size = width - 1
    if not 2 <= size < len(grid.rows):
        return None
    head, *rows = grid.rows[-size - 1 :]
    across, down = head.filled[-size:], [row.cells[0] for row in rows]
    if len(across) < size or not all(down) or len(set(down)) < size:
        return None
    if any(is_gap(cell) for cell in down):
        return None
    names = grid.node_names(down + across, rows + [head] * size)
    if set(names[:size]) != set(names[size:]):
        return None
    corner = words_of(" ".join(head.filled[:-size]))
    senders_are_rows = bool(corner) and SENDER.rank(corner[0]) is not None
    return Square(grid, _body(grid, rows, 1, size), names[:size], names[size:], senders_are_rows)


def _plain(grid: Grid, width: int, margin: int) -> Square | None:
    """Find a table with names above it, beside it (a margin of 1), or nowhere."""
    size = width - margin
    if not 2 <= size <= len(grid.rows):
        return None
    above, rows = grid.rows[:-size], grid.rows[-size:]
    diagonal = {row.cell(margin + at) for at, row in enumerate(rows)}
    starts = [cell for row in rows for cell in row.cells[:2]]
    # Rows of tx,rx,gain can form a square by chance, but one with no common diagonal.
    if len(diagonal) > 1 and (margin or not any(map(_is_level, starts))):
        return None
    if len(diagonal) > 1 and not rows[-1].cell(0):
        return None  # A triangle that lost its empty row and column.
    head = above[-1] if above and len(above[-1].filled) == size and not margin else None
    if head and any(map(_is_level, head.filled)):
        return None
    if any(sum(map(is_number, row.cells)) >= size - 1 > 1 for row in above if row is not head):
        return None
    if head and grid.delimiter == " " and not _reads_as_names(head):
        head = None
    names = [str(at) for at in range(size)]
    if head:
        names = grid.node_names(head.filled, [head] * size)
    elif margin:
        names = grid.node_names([row.cells[0] for row in rows], rows)
    if len(set(names)) < size:
        return None
    return Square(grid, _body(grid, rows, margin, size), names, names)


def _reads_as_names(row: Row) -> bool:
    """Tell names from a title that happens to have as many words, which cites its unit."""
    return not {"db", "gain", "gains", "matrix"} & set(words_of(" ".join(row.cells)))


def _is_level(cell: str) -> bool:
    """Tell whether a cell could be a gain, and hardly a name."""
    return is_gap(cell) or (is_number(cell) and not _NUMBERED.fullmatch(cell))


def _body(grid: Grid, rows: list[Row], margin: int, size: int) -> list[Row]:
    for row in rows:
        if len(row.cells) < margin + size or any(row.cells[margin + size :]):
            raise InputError(
                f"{grid.place(row)}: {len(row.cells) - margin} cells in a table of {size} x {size} "
                "gains; give each row one for every node, with nan where there is no link"
            )
    return [Row(row.line, row.cells[margin : margin + size]) for row in rows]
