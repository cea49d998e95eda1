"""Rows of cells that remember where they came from, whether text file or worksheet."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from airmean.core.choices import MAX_NODES
from airmean.errors import InputError
from airmean.files.names import from_cell
from airmean.files.reading.source import ASSUMED_CODE_PAGE, looks_western, other_readings

logger = logging.getLogger(__name__)

MAX_ROWS = MAX_NODES**2 + 1000
MAX_CELLS = 5 * MAX_ROWS

_WHOLE_WITH_POINT = re.compile(r"(\d+)[.,]0+")
_FRACTION = re.compile(r"\d+[.,]\d*[1-9]\d*")


class Row(msgspec.Struct, frozen=True, gc=False):
    """One row, with its cells trimmed. A file may have millions, so it is kept small."""

    line: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        """Give a cell, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank.

    Attributes:
        comments: The comments near the top, split like rows, since one may be the header.
        delimiter: What parts the cells of a text file; a space stands for any run of blanks.
        sheet: The worksheet, if the rows come from one.
        code_page_assumed: Whether the text was not Unicode, and no code page was given.
    """

    path: Path
    rows: list[Row]
    comments: tuple[Row, ...] = ()
    delimiter: str | None = None
    sheet: str | None = None
    code_page_assumed: bool = False

    def place(self, row: Row) -> str:
        """Say where a row is, to start a message."""
        if self.sheet is None:
            return f"{self.path}, line {row.line}"
        return f"{self.path}, sheet {self.sheet!r}, row {row.line}"

    def node_names(self, cells: Sequence[str], rows: Sequence[Row]) -> list[str]:
        """Turn cells into node names, given the row of each.

        A column of whole numbers comes back from pandas or a spreadsheet as 7.0, which is 7 again
        here. Beside a 7.1 it is a name in its own right, and 007 always is.
        """
        distinct = dict.fromkeys(cells)
        numbered = not any(map(_FRACTION.fullmatch, distinct))
        names = {}
        for cell in distinct:
            if problem := self._problem_with(cell):
                raise InputError(f"{self.place(rows[cells.index(cell)])}: {problem}")
            whole = _WHOLE_WITH_POINT.fullmatch(cell) if numbered else None
            names[cell] = whole[1] if whole else from_cell(cell)
        if self.code_page_assumed and (accented := [name for name in names if not name.isascii()]):
            logger.info(
                "%s is not Unicode, and was read as %s; if %r looks wrong, give --encoding",
                *(self.path, ASSUMED_CODE_PAGE, accented[0]),
            )
        return [names[cell] for cell in cells]

    def _problem_with(self, name: str) -> str | None:
        if not name:
            return "a node's name is missing; fill it in or remove the row"
        if "\n" in name:
            return f"the name {name!r:.40} has a line break; remove it, or mend the quotes"
        if self.code_page_assumed and not looks_western(name):
            return (
                "the file is not Unicode, and a name here depends on its code page; save it as "
                f"UTF-8, or give --encoding, such as {other_readings(name[:20]) or 'cp1251'}"
            )
        return None


def too_many_cells(path: Path) -> InputError:
    """Word the refusal of a file that would take too long to split."""
    return InputError(
        f"{path} is too large: over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; "
        "keep only the part you need"
    )
