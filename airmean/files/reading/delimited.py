"""Text into cells, by whichever delimiter makes the most sense of it."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from airmean.errors import InputError
from airmean.files.reading.grid import MAX_CELLS, MAX_ROWS, Grid, Row, too_many_cells
from airmean.files.reading.headings import UNITS, Kind, is_header
from airmean.files.reading.numbers import is_gap, is_number
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.source import decode

if TYPE_CHECKING:
    from _csv import Reader

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000

_HASH = r"#(?!N/A|[A-Z/0]{3,6}[!?])"  # Not a spreadsheet's error, such as #DIV/0!
_COMMENT_LINE = re.compile(rf"\s*(?:{_HASH}|%|//)+")
_COMMENT_AFTER = re.compile(rf"\s#\s.*|(?<=\d)\s+{_HASH}\D.*")
_RULE = re.compile(r"[-=+:|\s]*[-=]{3}[-=+:|\s]*$|```|~~~|sep=.$")
_INVISIBLE = re.compile("[\u200b\u2060]")
_END = "end"


def split_text(path: Path, data: bytes, kind: Kind, options: ReadOptions) -> Grid:
    """Decode a text file and split it into rows of cells."""
    text, code_page_assumed = decode(path, data, options.encoding)
    if text.count("\n") > MAX_ROWS or sum(map(text.count, "\t;|,")) > MAX_CELLS:
        raise too_many_cells(path)
    lines = _INVISIBLE.sub("", text).split("\n")
    remarks = _take_comments(lines)
    delimiter = _choose_delimiter(path, lines, kind, options)
    comments = (Row(line, _split_line(remark, delimiter)) for line, remark in remarks.items())
    rows = list(_rows(path, lines, delimiter))
    return Grid(path, rows, tuple(comments), delimiter, code_page_assumed=code_page_assumed)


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


def _choose_delimiter(path: Path, lines: list[str], kind: Kind, options: ReadOptions) -> str:
    sample, characters = [], 0
    for line in itertools.islice(filter(str.strip, lines), _SAMPLE_LINES):
        if characters < _SAMPLE_CHARACTERS:
            sample.append(line[:_SAMPLE_CHARACTERS])
            characters += len(line)
    scores = {delimiter: _score(sample, delimiter, kind) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # With no header, "a 1,5" may be the node "a 1" at 5, or the node "a" at 1.5.
    if best == "," and scores[","] == scores[" "] and scores[","][1] and len(kind.roles) == 2:
        if options.decimal is None:
            raise InputError(
                f"{path}: in {sample[-1]!r:.60} the comma may part two columns or be a decimal "
                "mark; add a header, or give --decimal comma or --decimal point"
            )
        return " " if options.decimal == "comma" else ","
    return best


def _score(sample: list[str], delimiter: str, kind: Kind) -> tuple[bool, int, int]:
    """Rate a delimiter by whether it yields a header with rows, then by the rows of data."""
    rows = [_split_line(line, delimiter) for line in sample]
    if delimiter == " ":
        rows = [cells for cells in rows if not any(cell.endswith((",", ";")) for cell in cells)]
    wide = [cells for cells in rows if len(cells) >= 2]
    numeric = sum(
        sum(is_number(cell) or (bool(cell) and is_gap(cell)) for cell in cells[:8])
        >= len(kind.numbers)
        for cells in wide
        if len(cells) >= min(len(kind.roles), len(sample))
    )
    headed = 2 * numeric >= len(sample) - 5 and any(is_header(cells, kind) for cells in wide[:20])
    return headed and numeric > 0, numeric, len(wide) if delimiter != " " and not numeric else 0


def _split_line(line: str, delimiter: str) -> tuple[str, ...]:
    try:
        return _tidy(next(_reader([line], delimiter), []), delimiter)
    except csv.Error:
        return ()


def _reader(lines: list[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        source = (" ".join(line.split()) + "\n" for line in lines)
    elif delimiter == "|":
        source = (
            line.strip().strip("|") + "\n" if line[:1] == "|" else line + "\n" for line in lines
        )
    else:
        source = (line + "\n" for line in lines)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def _rows(path: Path, lines: list[str], delimiter: str) -> Iterator[Row]:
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
                raise too_many_cells(path)
            if any(cells := _tidy(fields, delimiter)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quote is never closed, or a cell is far too long; mend it"
        ) from None


def _tidy(fields: list[str], delimiter: str) -> tuple[str, ...]:
    if delimiter != " ":
        return tuple(map(str.strip, fields))
    # A unit stays with what it follows: "-72.2 dB", "x (m)". A bare "c" is a node more often.
    cells: list[str] = []
    for field in fields:
        unit = len(field) > 1 or field in "m%" or len(fields) == 3 == len(cells) + 1
        # A whole number that opens a row is a node, and so may be what follows it.
        after_amount = cells and is_number(cells[-1]) and not (cells[0].isdigit() and not cells[1:])
        follows_number = field.casefold() in UNITS and unit and after_amount
        if cells and (follows_number or (field[:1] in "([" and not is_number(field))):
            cells[-1] += f" {field}"
        else:
            cells.append(field)
    return tuple(cells)
