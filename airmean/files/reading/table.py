"""A file's rows of data, whichever way it was saved, found among titles, headers and totals."""

import math
import re

from airmean.files.reading import headings as h
from airmean.files.reading import workbook
from airmean.files.reading.columns import assign_columns
from airmean.files.reading.delimited import split_text
from airmean.files.reading.input_file import InputFile, Row
from airmean.files.reading.numbers import is_gap, is_number, parse_numbers
from airmean.files.reading.records import records_as_csv
from airmean.files.reading.source import decode

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PREAMBLE_ROWS = 100


def load_rows(file: InputFile, kind: h.Kind) -> None:
    """Split a file by what its bytes show it to be, whatever its name says."""
    if file.data.startswith(_OLD_EXCEL_SIGNATURE):
        raise file.error("this is an old .xls or a locked workbook; save it as .xlsx or .csv")
    if file.data.startswith(workbook.SIGNATURE):
        workbook.read_workbook(file, kind)
    else:
        text, file.code_page_assumed = decode(file.path, file.data, file.options.encoding)
        if records := records_as_csv(text, kind):
            file.row_word = "row"
        elif re.match(r'\s*(\[\s*[{[]|\{\s*"(?!.*\}\s*\n.))', text):
            raise file.error(f"this is JSON, but no table; give a list of records of {kind.header}")
        split_text(file, records or text, kind)
    if not file.rows:
        raise file.error(f"it is empty; it should hold rows of {kind.header}")
    # Both have three columns, so one would otherwise be read as the other, by position.
    other = {h.GAINS: h.POSITIONS, h.POSITIONS: h.GAINS}.get(kind)
    if other and find_header(file, other) and not find_header(file, kind):
        raise file.error(f"it holds {other.noun}, not {kind.noun}; give it as --{other.noun}")


def find_header(file: InputFile, kind: h.Kind) -> Row | None:
    """Find the row with a known heading for every column."""
    top = file.rows[:_PREAMBLE_ROWS]
    return next((row for row in top if h.has_headings(row.cells, kind.roles)), None)


def find_table(file: InputFile, kind: h.Kind) -> dict[h.Role, int]:
    """Set the file's header, keep only its rows of data, and give each role's column."""
    header, rows = _header_and_rows(file, kind)
    if header and rows and _is_units_row(rows[0]):
        header = tuple(f"{cell} ({rows[0].cell(at)})" for at, cell in enumerate(header))
        rows = rows[1:]
    while rows and len(rows[-1].filled) == 1 and len(rows[-1].filled[0].split()) > 2:
        rows.pop()
    if not rows:
        raise file.error(f"it has a header but no rows; add rows of {kind.header}")
    # pandas and R give their row numbers a blank heading, or, between spaces, none at all.
    unheaded = file.delimiter != "," and all(
        len(row.cells) == len(header) + 1 and row.cells[0].isdigit() and is_number(row.cells[-1])
        for row in rows
    )
    if header and (unheaded or not h.words_of(header[0])):
        header = ("index", *header[not unheaded :])
    every, file.header, file.rows = file.rows, header, rows
    columns = assign_columns(file, kind)
    _refuse_spilled_cells(file, max(columns.values(), default=0))
    if _ends_with_summary(file, [columns[role] for role in kind.roles if role in columns]):
        rows.pop()
    outside = (row for row in every if not rows[0].line <= row.line <= rows[-1].line)
    file.skip(file.row_word, [str(row.line) for row in outside if not _is_header(row, header)])
    return columns


def _is_header(row: Row, header: tuple[str, ...]) -> bool:
    return (bool(header) and row.cells[-1] == header[-1].partition(" (")[0]) or row.cells == header


def _header_and_rows(file: InputFile, kind: h.Kind) -> tuple[tuple[str, ...], list[Row]]:
    top = file.rows[:_PREAMBLE_ROWS]
    # Only nodes with no names have fewer columns than their kind, and then no row has more.
    least = min(len(kind.roles), max(len(row.filled) for row in top[-3:]))
    least = max(least, len(kind.roles) - (h.NODE in kind.roles))

    def is_data(row: Row) -> bool:
        numbers = sum(map(is_number, row.filled[: h.MAX_COLUMNS]))
        return len(row.filled) >= least and numbers >= len(kind.numbers) - (kind is h.TRACE)

    if head := find_header(file, kind):
        start = top.index(head)
        # Sorting a file moves its header among the rows, and joining files repeats it.
        if start > 1 and all(
            is_data(row) and len(row.cells) == len(head.cells) for row in top[:start]
        ):
            start = 0
        return head.cells, [row for row in file.rows[start:] if row.cells != head.cells]
    first = next(filter(is_data, top), None)
    if first is None:
        row = top[min(1, len(top) - 1)]
        shown = (file.delimiter or ",").join(row.cells)
        cause = "lacks a number" if len(row.filled) >= least else "has too few columns"
        raise file.error(f"{shown!r:.60} {cause}; {kind.noun} are rows of {kind.header}", row.line)
    rows = file.rows[top.index(first) :]
    if _numbers_its_columns(file, rows, kind):
        return ("",) * len(first.cells) if not first.cells[0] else (), rows[1:]
    above = [row for row in (*top, *file.comments) if row.line < first.line]
    head = max(above, key=lambda row: row.line, default=None)
    header = head.cells if head and _may_be_header(file, head, rows, kind) else ()
    for row in top[: top.index(first)]:
        if row.cells != header and _shares_names(row, rows, kind):
            return (), file.rows[top.index(row) :]  # A faulty row, which must be heard of.
    return header, rows


def _numbers_its_columns(file: InputFile, rows: list[Row], kind: h.Kind) -> bool:
    """Tell the header 0,1,2 that pandas gives to columns with no names from a row of data."""
    (first, *rest), others = rows[0].cells, rows[1:]
    if not others or rest not in ([*map(str, range(at, at + len(rest)))] for at in (0, 1)):
        return False
    if first != "0":
        return not first or h.NODE.rank(first) == 0
    # Node 0 may hold the value 1, if the others are numbered too, and written alike.
    numbered = all(row.cells[0].isdigit() and row.cells[0] != "0" for row in others)
    alike = "0" in file.expected or not all("." in row.cells[-1] for row in others)
    return rest[:1] != ["0"] and not (h.NODE in kind.roles and numbered and alike)


def _may_be_header(file: InputFile, row: Row, rows: list[Row], kind: h.Kind) -> bool:
    known = any(role.columns(row.cells) for role in kind.roles)
    short = len(rows[0].cells) - len(row.cells)
    if any(map(is_number, row.cells)) or short not in (0, known and rows[0].cells[0].isdigit()):
        return False
    plausible = len(row.filled) >= len(kind.numbers) and not _shares_names(row, rows, kind)
    return known or (plausible and row not in file.comments)


def _shares_names(row: Row, rows: list[Row], kind: h.Kind) -> bool:
    """Tell a row of data with a bad number from a title, by how it starts."""
    if len(row.cells) > len(rows[-1].cells) or not row.cells[0]:
        return False
    others = {cell for other in rows for cell in other.cells[: len(kind.names)]}
    return row.cells[0] in others or row.cells[0].isdigit() or is_gap(row.filled[-1])


def _is_units_row(row: Row) -> bool:
    words = {*h.UNITS, *h.SECONDS, "-", "", "unit", "units"}
    return (
        all(cell.strip("()[]").casefold() in words for cell in row.cells)
        and row.cells[0].casefold() not in h.UNITS
    )


def _ends_with_summary(file: InputFile, columns: list[int]) -> bool:
    """Tell a row of totals from a node that happens to be called "total"."""
    last = file.rows[-1]
    if len(file.rows) < 3 or not h.SUMMARY.fullmatch(last.filled[0]):
        return False
    if not all(map(last.cell, columns)):
        return True
    *numbers, stated = parse_numbers(file, file.cells([columns[-1] if columns[1:] else 1]))[0]
    sums = sum(numbers), sum(numbers) / len(numbers)
    return any(math.isclose(stated, each, rel_tol=5e-3) for each in sums)


def _refuse_spilled_cells(file: InputFile, last: int) -> None:
    """Catch a delimiter inside a cell, which moves every cell after it: 23,5 would read as 23."""
    headed = [at + 1 for at, heading in enumerate(file.header) if heading]
    settled = not headed and (file.options.column or file.options.vector)
    width = max([*headed, last + 1, len(file.rows[0].cells) if settled else 0])
    for row in file.rows:
        if any(row.cells[width:]) and any(map(is_number, row.cells[last + 1 :])):
            remedy = "head each column, and put quotes around a cell that holds a comma or a space"
            raise file.error(
                f"{len(row.filled)} cells where {width} are expected; {remedy}", row.line
            )
