"""Gains laid out as an N x N table, with or without node names along its edges."""

import re

from airmean.errors import name_list
from airmean.files.names import from_cell
from airmean.files.reading.headings import LISTENER, SENDER, SUMMARY, words_of
from airmean.files.reading.input_file import InputFile, Row
from airmean.files.reading.numbers import is_gap, is_number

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
