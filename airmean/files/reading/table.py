"""A file's rows of data, whichever way it was saved, found among titles, headers and totals."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from airmean.files.reading import containers
from airmean.files.reading.columns import (
    GAINS,
    MAX_COLUMNS,
    NODE,
    POSITIONS,
    SECONDS,
    SERIES,
    SUMMARY,
    TIME,
    TRACE,
    UNITS,
    Kind,
    Role,
    assign_columns,
    has_headings,
    words_of,
)
from airmean.files.reading.containers import records_as_csv
from airmean.files.reading.input_file import MAX_CELLS, MAX_ROWS, TOO_MANY_CELLS, InputFile, Row
from airmean.files.reading.numbers import is_gap, is_number, parse_numbers
from airmean.files.reading.source import decode
from airmean.files.reading.times import is_moment, join_dates_and_times

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000

_HASH = r"#(?!N/A|[A-Z/0]{3,6}[!?])"  # Not a spreadsheet's error, such as #DIV/0!
_COMMENT_LINE = re.compile(rf"\s*(?:{_HASH}|%|//)+")
_COMMENT_AFTER = re.compile(rf"\s#\s.*|(?<=\d)\s+{_HASH}\D.*")
_RULE = re.compile(r"[-=+:|\s]*[-=]{3}[-=+:|\s]*$|```|~~~|sep=.$")
_INVISIBLE = re.compile("[\u200b\u2060]")
_OTHER_DELIMITER = re.compile(r"[,;]$|\.\d+,")
_BORDERS = re.compile(r"^\|+(.*?)\|*\s*$")
_END = "end"


def split_text(file: InputFile, text: str, kind: Kind) -> None:
    """Fill in a file's delimiter, rows and comments."""
    if text.count("\n") > MAX_ROWS or sum(map(text.count, "\t;|,")) > MAX_CELLS:
        raise file.error(TOO_MANY_CELLS)
    lines = _INVISIBLE.sub("", text).split("\n")
    remarks = _take_comments(lines)
    file.delimiter = delimiter = _choose_delimiter(file, lines, kind)
    file.comments = [Row(line, _split_line(remark, delimiter)) for line, remark in remarks.items()]
    file.rows = list(_rows(file, lines, delimiter))
    if delimiter == " " and kind in (GAINS, SERIES):
        _keep_blank_cells(file, lines)


def _keep_blank_cells(file: InputFile, lines: list[str]) -> None:
    """In a table that is lined up with spaces, find each cell's column by where it stands."""
    rows = file.rows
    if any(len(row.cells) != len(lines[row.line - 1].split()) for row in rows):
        return  # Some cell has quotes or a unit.
    start = next((at for at, row in enumerate(rows) if any(map(is_number, row.cells[1:]))), 0)
    for first in range(max(start - 1, 0), start + 1):  # The row above may be a header or a title.
        if (cells := _lined_up([lines[row.line - 1] for row in rows[first:]])) is not None:
            table = zip(rows[first:], cells, strict=True)
            file.rows = rows[:first] + [Row(row.line, each) for row, each in table]
            return


def _lined_up(lines: list[str]) -> list[tuple[str, ...]] | None:
    """Cut lines where all are blank. Give None unless that parts their cells, and leaves gaps."""
    if not any("   " in line for line in lines):
        return None
    columns = itertools.zip_longest(*(line.expandtabs() for line in lines), fillvalue=" ")
    used = "".join(" " if "".join(column).isspace() else "x" for column in columns)
    spans = [slice(*found.span()) for found in re.finditer("x+", used)]
    rows = [tuple(line.expandtabs()[span].strip() for span in spans) for line in lines]
    parted = not any(" " in cell for row in rows for cell in row)
    gaps = any(not cell and any(row[at:]) for row in rows for at, cell in enumerate(row) if at)
    return rows if parted and gaps else None


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Blank out comments and ruled lines in place, and give the first comments by line number."""
    remarks: dict[int, str] = {}
    for index, line in enumerate(lines):
        if line[:1].isdigit() and "#" not in line:
            continue
        if marker := _COMMENT_LINE.match(line):
            if len(remarks) < _SAMPLE_LINES:
                remarks[index + 1] = line[marker.end() :]
            lines[index] = ""
        elif len(line) < 1000 and _RULE.match(line):
            lines[index] = ""
        elif "#" in line:
            quoted = line.rfind('"') + 1
            lines[index] = line[:quoted] + _COMMENT_AFTER.sub("", line[quoted:])
    return remarks


def _choose_delimiter(file: InputFile, lines: list[str], kind: Kind) -> str:
    sample, characters = [], 0
    for line in itertools.islice(filter(str.strip, lines), _SAMPLE_LINES):
        if characters < _SAMPLE_CHARACTERS:
            sample.append(line[:_SAMPLE_CHARACTERS])
            characters += len(line)
    scores = {delimiter: _score(sample, delimiter, kind) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # With no header, "a 1,5" may be the node "a 1" at 5, or the node "a" at 1.5.
    if best == "," and scores[","] == scores[" "] and scores[","][1] and len(kind.roles) == 2:
        if file.options.decimal is None:
            raise file.error(
                f"in {sample[-1]!r:.60} the comma may part two columns or be a decimal mark; "
                "give --decimal comma or --decimal point"
            )
        return " " if file.options.decimal == "comma" else ","
    return best


def _score(sample: list[str], delimiter: str, kind: Kind) -> tuple[bool, int, int]:
    """Rate a delimiter by whether it yields a header with rows, then by the rows of data."""
    rows = [_split_line(line, delimiter) for line in sample]
    if delimiter == " ":
        rows = [row for row in rows if not any(_OTHER_DELIMITER.search(cell) for cell in row)]
    wide = [cells for cells in rows if len(cells) >= 2]

    def is_figure(cell: str) -> bool:
        timed = TIME in kind.roles and is_moment(cell) and len(cell.split()) < 7
        return is_number(cell) or (bool(cell) and is_gap(cell)) or timed

    counts = [sum(map(is_figure, row[:8])) for row in wide]
    # A row has all of the kind's columns, or is numbers alone, as positions with no names are.
    numeric = sum(
        count >= len(kind.numbers) and (len(row) >= len(kind.roles) or count == len(row))
        for row, count in zip(wide, counts, strict=True)
    )
    headed = 2 * numeric >= len(sample) - 5 and any(
        has_headings(row, kind.roles) for row in wide[:20]
    )
    return headed and numeric > 0, numeric, len(wide) if delimiter != " " and not numeric else 0


def _split_line(line: str, delimiter: str) -> tuple[str, ...]:
    try:
        return _tidy(next(_reader([line], delimiter), []), delimiter)
    except csv.Error:
        return ()


def _reader(lines: list[str], delimiter: str) -> Any:
    tidy = {" ": lambda line: " ".join(line.split()), "|": lambda line: _BORDERS.sub(r"\1", line)}
    source = (line + "\n" for line in map(tidy.get(delimiter, str), lines))
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def _rows(file: InputFile, lines: list[str], delimiter: str) -> Iterator[Row]:
    # A quote that is never closed swallows the rest of the file, and this last line with it.
    reader = _reader([*lines, _END], delimiter)
    line, cells_seen = 1, 0
    try:
        for fields in reader:
            if reader.line_num > len(lines):
                if line <= len(lines):
                    raise csv.Error
                return
            if (cells_seen := cells_seen + len(fields)) > MAX_CELLS:
                raise file.error(TOO_MANY_CELLS)
            if any(cells := _tidy(fields, delimiter)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise file.error("a quote is never closed, or a cell is far too long", line) from None


def _tidy(fields: list[str], delimiter: str) -> tuple[str, ...]:
    if delimiter != " ":
        return tuple(map(str.strip, fields))
    # A unit stays with what it follows: "-72.2 dB", "x (m)".
    cells: list[str] = []
    for field in fields:
        # A whole number that opens a row is a node, and a letter in mid-row may be one too.
        after_amount = (
            cells and is_number(cells[-1]) and not (len(cells) == 1 and cells[0].isdigit())
        )
        ends_short_row = len(fields) == 3 and len(cells) == 2
        is_unit = field.casefold() in UNITS and (len(field) > 1 or field in "m%" or ends_short_row)
        if (after_amount and is_unit) or (cells and field[:1] in "([" and not is_number(field)):
            cells[-1] += f" {field}"
        else:
            cells.append(field)
    return tuple(cells)


_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
PREAMBLE_ROWS = 100


def load_rows(file: InputFile, kind: Kind) -> None:
    """Split a file by what its bytes show it to be, whatever its name says."""
    if file.data.startswith(_OLD_EXCEL_SIGNATURE):
        raise file.error("this is an old .xls or a locked workbook; save it as .xlsx or .csv")
    if file.data.startswith(containers.SIGNATURE):
        containers.read_workbook(file, kind)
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
    other = {GAINS: POSITIONS, POSITIONS: GAINS}.get(kind)
    if other and find_header(file, other) and not find_header(file, kind):
        raise file.error(f"it holds {other.noun}, not {kind.noun}; give it as --{other.noun}")


def find_header(file: InputFile, kind: Kind) -> Row | None:
    """Find the row with a known heading for every column."""
    top = file.rows[:PREAMBLE_ROWS]
    return next((row for row in top if has_headings(row.cells, kind.roles)), None)


def find_table(file: InputFile, kind: Kind) -> dict[Role, int]:
    """Set the file's header, keep only its rows of data, and give each role's column."""
    header, rows = _header_and_rows(file, kind)
    if header and rows and is_units_row(rows[0]):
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
    if header and (unheaded or not words_of(header[0])):
        header = ("index", *header[not unheaded :])
    every, file.header, file.rows = file.rows, header, rows
    if TIME in kind.roles:
        join_dates_and_times(file)
        rows = file.rows
    columns = assign_columns(file, kind)
    _refuse_spilled_cells(file, max(columns.values(), default=0))
    if _ends_with_summary(file, [columns[role] for role in kind.roles if role in columns]):
        rows.pop()
    outside = (row for row in every if not rows[0].line <= row.line <= rows[-1].line)
    file.skip(file.row_word, [str(row.line) for row in outside if not _is_header(row, header)])
    return columns


def _is_header(row: Row, header: tuple[str, ...]) -> bool:
    return (bool(header) and row.cells[-1] == header[-1].partition(" (")[0]) or row.cells == header


def _header_and_rows(file: InputFile, kind: Kind) -> tuple[tuple[str, ...], list[Row]]:
    top = file.rows[:PREAMBLE_ROWS]
    # Only nodes with no names have fewer columns than their kind, and then no row has more.
    least = min(len(kind.roles), max(len(row.filled) for row in top[-3:]))
    least = max(least, len(kind.roles) - (NODE in kind.roles))

    def is_data(row: Row) -> bool:
        numbers = sum(map(is_number, row.filled[:MAX_COLUMNS]))
        return len(row.filled) >= least and numbers >= len(kind.numbers) - (kind is TRACE)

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


def _numbers_its_columns(file: InputFile, rows: list[Row], kind: Kind) -> bool:
    """Tell the header 0,1,2 that pandas gives to columns with no names from a row of data."""
    (first, *rest), others = rows[0].cells, rows[1:]
    if not others or rest not in ([*map(str, range(at, at + len(rest)))] for at in (0, 1)):
        return False
    if first != "0":
        return not first or NODE.rank(first) == 0
    # Node 0 may hold the value 1, if the others are numbered too, and written alike.
    numbered = all(row.cells[0].isdigit() and row.cells[0] != "0" for row in others)
    alike = "0" in file.expected or not all("." in row.cells[-1] for row in others)
    return rest[:1] != ["0"] and not (NODE in kind.roles and numbered and alike)


def _may_be_header(file: InputFile, row: Row, rows: list[Row], kind: Kind) -> bool:
    known = any(role.columns(row.cells) for role in kind.roles)
    short = len(rows[0].cells) - len(row.cells)
    if any(map(is_number, row.cells)) or short not in (0, known and rows[0].cells[0].isdigit()):
        return False
    plausible = len(row.filled) >= len(kind.numbers) and not _shares_names(row, rows, kind)
    return known or (plausible and row not in file.comments)


def _shares_names(row: Row, rows: list[Row], kind: Kind) -> bool:
    """Tell a row of data with a bad number from a title, by how it starts."""
    if len(row.cells) > len(rows[-1].cells) or not row.cells[0]:
        return False
    others = {cell for other in rows for cell in other.cells[: len(kind.names)]}
    return row.cells[0] in others or row.cells[0].isdigit() or is_gap(row.filled[-1])


def is_units_row(row: Row) -> bool:
    """Tell whether a row gives the unit of each heading above it."""
    words = {*UNITS, *SECONDS, "-", "", "unit", "units"}
    return (
        all(cell.strip("()[]").casefold() in words for cell in row.cells)
        and row.cells[0].casefold() not in UNITS
    )


def _ends_with_summary(file: InputFile, columns: list[int]) -> bool:
    """Tell a row of totals from a node that happens to be called "total"."""
    last = file.rows[-1]
    if len(file.rows) < 3 or not SUMMARY.fullmatch(last.filled[0]):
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
