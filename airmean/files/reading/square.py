"""Gains laid out as an N x N table, with or without node names along its edges."""

import re
from dataclasses import dataclass

from airmean.errors import InputError, name_list
from airmean.files.names import from_cell
from airmean.files.reading.grid import Grid, Row
from airmean.files.reading.headings import SENDER, SUMMARY, words_of
from airmean.files.reading.numbers import Numbers, is_gap, is_number, parse_numbers
from airmean.files.reading.options import ReadOptions

_TITLE_ROWS = 20
_NUMBERED = re.compile(r"\d+(?:[.,]0+|[a-zA-Z])?")


@dataclass(frozen=True)
class Square:
    """A square table.

    Attributes:
        rows: Its rows, less any names.
        names: The node of each row, and of the column with the same index.
        senders_are_rows: Whether its corner says so, as in ``tx/rx``. Listeners are, otherwise.
    """

    grid: Grid
    rows: list[Row]
    names: list[str]
    senders_are_rows: bool = False

    def numbers(self, options: ReadOptions) -> Numbers:
        """Give the cells row by row. A node's own cell may hold anything, and counts as empty."""
        cells = [
            "" if column == own else cell
            for own, row in enumerate(self.rows)
            for column, cell in enumerate(row.cells)
        ]
        rows = [row for row in self.rows for _ in self.rows]
        return parse_numbers(self.grid, cells, rows, options.decimal)


def find_square(grid: Grid) -> Square | None:
    """Find a square table at the end of a grid, if that is what it holds."""
    width = len(grid.rows[-1].cells)
    # A trailing delimiter adds a column that is empty all the way down.
    while width and not any(row.cell(width - 1) for row in grid.rows):
        width -= 1
    if len(grid.rows) > width + _TITLE_ROWS:
        return None
    for start in range(min(len(grid.rows), _TITLE_ROWS)):
        for margin in 0, width - 1:
            if square := _named_both_ways(grid, start, margin):
                return square
    return _plain(grid, width, 0) or _plain(grid, width, 1)


def _named_both_ways(grid: Grid, start: int, margin: int) -> Square | None:
    """Find a table whose row ``start`` and column ``margin`` name the same nodes, in any order."""
    head, *rows = grid.rows[start:]
    rows = [row for row in rows if any(map(is_number, row.cells)) or row.cell(margin)]
    # R leaves out the corner, and so does a file parted by spaces.
    shift = int(margin == 0 and bool(rows) and len(head.cells) == len(rows[0].cells) - 1)
    across = {
        _label(cell): at for at, cell in enumerate(head.cells, shift) if at != margin and cell
    }
    if (
        len(rows) > 2
        and SUMMARY.fullmatch(rows[-1].cell(margin))
        and _label(rows[-1].cell(margin)) not in across
    ):
        rows.pop()
    down = [_label(row.cell(margin)) for row in rows]
    matched = [label for label in down if label in across]
    if len(set(down)) < len(down) or len(matched) < 2 or 2 * len(matched) <= len(down):
        return None
    columns = [across[label] for label in matched]
    spare = [
        at
        for at in across.values()
        if at not in columns and any(is_number(row.cell(at)) for row in rows)
    ]
    if odd := [head.cells[at - shift] for at in spare] + [
        label for label in down if label not in across
    ]:
        raise InputError(
            f"{grid.place(head)}: the rows and the columns of this table differ in "
            f"{name_list(odd)}; give each node one row and one column"
        )
    _refuse_ragged(grid, rows, max(margin, *columns) + 1, len(head.cells) + shift)
    corner = words_of("" if shift else head.cell(margin))
    return Square(
        grid,
        [Row(row.line, tuple(row.cells[at] for at in columns)) for row in rows],
        grid.node_names([row.cells[margin] for row in rows], rows),
        senders_are_rows=bool(corner) and SENDER.rank(corner[0]) is not None,
    )


def _label(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", from_cell(cell).casefold())


def _plain(grid: Grid, width: int, margin: int) -> Square | None:
    """Find a table with names above it, beside it (a margin of 1), or nowhere."""
    size = width - margin
    if not 2 <= size <= len(grid.rows):
        return None
    above, rows = grid.rows[:-size], grid.rows[-size:]
    head = above.pop() if above and not margin and _reads_as_names(above[-1], size) else None
    more_rows = any(sum(map(is_number, row.cells)) >= max(size - 1, 2) for row in above)
    if more_rows or not _is_square_on_purpose(rows, margin):
        return None
    names = [str(at) for at in range(size)]
    if head:
        names = grid.node_names(head.filled, [head] * size)
    elif margin:
        names = grid.node_names([row.cells[0] for row in rows], rows)
    if len(set(names)) < size:
        return None
    _refuse_ragged(grid, rows, width, width)
    return Square(grid, [Row(row.line, row.cells[margin:width]) for row in rows], names)


def _is_square_on_purpose(rows: list[Row], margin: int) -> bool:
    """Tell a table from as many rows of tx,rx,gain as they have columns."""
    if margin and any(_is_level(row.cells[0]) for row in rows):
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


def _refuse_ragged(grid: Grid, rows: list[Row], least: int, most: int) -> None:
    for row in rows:
        if len(row.cells) < least or any(row.cells[most:]):
            raise InputError(
                f"{grid.place(row)}: {len(row.cells)} cells where the table has {most}; give each "
                "row one for every node, with nan where there is no link"
            )
