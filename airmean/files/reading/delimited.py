"""Text into cells, by whichever delimiter makes the most sense of it."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any

from airmean.files.reading.headings import UNITS, Kind, has_headings
from airmean.files.reading.input_file import MAX_CELLS, MAX_ROWS, TOO_MANY_CELLS, InputFile, Row
from airmean.files.reading.numbers import is_gap, is_number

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
    counts = [
        sum(is_number(cell) or (bool(cell) and is_gap(cell)) for cell in row[:8]) for row in wide
    ]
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
