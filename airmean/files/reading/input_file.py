"""A file while it is read: its rows, the user's options, and an account of what was made of it."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import msgspec

from airmean.core.choices import MAX_NODES
from airmean.errors import InputError, name_list
from airmean.experiment.keys import (
    READER_KEYS,
    DateOrder,
    DecimalMark,
    Experiment,
    GainUnit,
    OneWay,
    TimeUnit,
)
from airmean.files.names import from_cell
from airmean.files.reading.source import ASSUMED_CODE_PAGE, looks_western, other_readings

logger = logging.getLogger(__name__)

MAX_ROWS = MAX_NODES**2 + 1000
MAX_CELLS = 5 * MAX_ROWS
TOO_MANY_CELLS = f"over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; keep only a part"

WHOLE = re.compile(r"(\d+)(?:[.,]0+)?|\d\.\d+e\+0\d(?<=0{6}e...)")
"""A whole number as a program writes it: 7, pandas' 7.0, or NumPy's 7.000000e+00."""
FRACTION = re.compile(r"\d+[.,]\d*[1-9]\d*")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file that can be read in two ways. None leaves the choice to the file.

    Args:
        gain_unit: Whether the numbers are gains in dB, path losses in dB or power ratios.
        one_way: Whether to ``mirror`` a link that is given in one direction, or ``keep`` it so.
        trace_channel: The radio channel to take from a file that has several.
        column: The heading of the gains or values, or what columns hold, as in ``lon=X,lat=Y``.
        node_column: The heading of the nodes' names; two for links; or ``none``.
        sheet: The sheet of a workbook or the variable of a .mat file.
        decimal: The decimal mark of a file whose numbers do not show it.
        encoding: The code page of a file that is not Unicode.
        vector: Whether every column of numbers is an entry of a node's value.
        time_unit: The unit of times that are plain numbers, where the file states none.
        date_order: Whether the day or the month comes first in a date that does not show it.

    Example:
        >>> airmean.read_values([("a", 1, 2), ("b", 3, 4)], airmean.ReadOptions(column="3"))
        {'a': 2.0, 'b': 4.0}
    """

    gain_unit: GainUnit | None = None
    one_way: OneWay | None = None
    trace_channel: int | None = None
    column: str | None = None
    node_column: str | None = None
    sheet: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    vector: bool = False
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Take the options from an experiment's keys of the same names."""
        return cls(**{key: getattr(experiment, key) for key in (*READER_KEYS, "vector")})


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


@dataclass
class InputFile:
    """What is known of a file so far. Each step of reading fills in more."""

    path: Path
    data: bytes
    options: ReadOptions
    expected: Sequence[str] = ()  # The network's nodes, if they are known.
    header: tuple[str, ...] = ()
    meanings: dict[int, str] = field(default_factory=dict)  # Headings that the user gave.
    rows: list[Row] = field(default_factory=list)
    comments: list[Row] = field(default_factory=list)  # One may be the header.
    delimiter: str | None = None  # A space stands for any run of blanks.
    row_word: str = "line"
    code_page_assumed: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def error(self, problem: str, line: int | None = None) -> InputError:
        """Word a refusal, with its place."""
        return InputError(f"{self.path}{f', {self.row_word} {line}' if line else ''}: {problem}")

    def not_finite(self, cells: Sequence[str], at: int) -> InputError:
        """Word the refusal of one of ``cells``, where a number is needed."""
        problem = f"{cells[at]!r} is not a finite number" if cells[at] else "a number is missing"
        return self.error(f"{problem}; correct it or remove the row", self.line_of(at))

    def skip(self, noun: str, labels: Sequence[str]) -> None:
        """Note what was left out, if anything."""
        self.notes += [f"skipped {noun} {name_list(labels, most=6)}"] if labels else []

    def skip_columns(self, used: Sequence[int]) -> None:
        """Note the columns that were left out."""
        unused = {at for at, cell in enumerate(self.rows[0].cells) if cell} - {*used}
        self.skip("column", [self.labels([at]) for at in sorted(unused)])

    def tell(self, found: str, nodes: Sequence[str]) -> None:
        """Log the one line on how the file was read, and a warning for each doubt."""
        found += f" of {len(nodes):,} nodes ({name_list(nodes, most=3)})"
        lines = [(logging.INFO, "; ".join([found, *self.notes]))]
        for level, text in lines + [(logging.WARNING, doubt) for doubt in self.doubts]:
            # A command may read a file again, or its copy, and shows each line once.
            logger.log(level, "%s: %s", self.path, text, extra={"once": (hash(self.data), text)})

    def heading(self, column: int) -> str:
        """Give a column's heading, or ""."""
        return self.meanings.get(column) or Row(0, self.header).cell(column)

    def labels(self, columns: Sequence[int]) -> str:
        """Name columns as ``--column`` takes them: by heading, or by number from 1."""
        return name_list(Row(0, self.header).cell(at)[:80] or str(at + 1) for at in columns)

    def cells(self, columns: Sequence[int]) -> list[str]:
        """Give the cells of some columns, one column after the other."""
        return [row.cell(column) for column in columns for row in self.rows]

    def line_of(self, index: int) -> int | None:
        """Give the line of one of ``cells``."""
        return self.rows[index % len(self.rows)].line if self.rows else None

    def names(self, cells: Sequence[str]) -> list[str]:
        """Turn ``cells`` into node names. 7.0 is 7, unless it stands beside a 7.1; 007 stays."""
        names = {cell: from_cell(cell) for cell in cells}
        numbered = not any(map(FRACTION.fullmatch, names))
        for cell in names:
            if problem := self._problem_with(cell):
                raise self.error(problem, self.line_of(cells.index(cell)))
            if numbered and (whole := WHOLE.fullmatch(cell)):
                names[cell] = whole[1] or f"{float(cell):.15g}"
        if self.code_page_assumed and (accented := [name for name in names if not name.isascii()]):
            self.notes.append(f"{ASSUMED_CODE_PAGE} (if {accented[0]} is wrong, give --encoding)")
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
