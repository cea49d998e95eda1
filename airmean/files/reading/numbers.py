"""Numbers as people type them: decimal commas, grouped digits, other minus signs, a unit."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np

from airmean.core.units import Floats
from airmean.files.reading.input_file import InputFile

_LOOKALIKES = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\xa0\u2009\u202f", " ")
    | {"\uff0b": "+", "\uff0e": ".", "\uff0c": ",", "\u2019": "'", "\u066b": ","}
)
_TO_ASCII = str.maketrans(_LOOKALIKES)

_NUMBER = re.compile(
    r"""'?(?P<sign>[-+]?)\ ?
    (?P<digits>\d{1,3}(?:[\ ']\d{3})+(?:[.,]\d+)? | [.,]?\d[\d.,]{0,400})
    (?P<exponent>[eE][-+]?\d+)?
    (?P<late_sign>-?)
    \ *(?P<unit>(?:[^\W\d_]|[°%‰℃℉$€£])[^\s\d,;]{0,11}(?:\ [CFK])?)?""",
    re.VERBOSE,
)
_PLAIN_COLUMN = re.compile(r"[-+.eE0-9\n]*")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
_ABSENT = {"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "none", "null"}
_ENDLESS = {"inf", "infinity", "∞"}
_COMPLEX = re.compile(r"\(?[-+]?\d[-+.e\d]{0,40} ?[-+] ?\d[-+.e\d]{0,40}[ij]\)?")

LIMIT = 1e100
"""The largest number taken, so that squares and sums of them stay finite."""

COMPLEX_REMEDY = "save the power gains abs(h)**2, and give --gain-unit linear"
DATE = re.compile(r"\d{4} ?[-/] ?\d\d? ?[-/] ?\d|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?:\d\d(:[\d.]+)?$")


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, with or without a unit."""
    return bool(_match(cell) or _COMPLEX.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Tell whether a cell is empty, or says that there is no finite number."""
    return _gap_value(cell) is not None


def _gap_value(cell: str) -> float | None:
    word = cell.translate(_TO_ASCII).casefold()
    if word.lstrip("+-") in _ENDLESS:
        return -math.inf if word.startswith("-") else math.inf
    return math.nan if word in _ABSENT else None


def _match(cell: str) -> re.Match[str] | None:
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if text.startswith("(") and text.endswith(")"):  # A negative number, to an accountant.
        text = f"-{text[1:-1]}"
    match = _NUMBER.fullmatch(text)
    return None if match is None or (match["sign"] and match["late_sign"]) else match


def parse_numbers(file: InputFile, cells: Sequence[str]) -> tuple[Floats, list[str]]:
    """Parse ``file.cells``. Give NaN where one says there is no number, and each one's unit.

    They go together because 1,234 can only be read by the decimal mark that the others show.
    """
    # Points in a comma-separated file or a worksheet are decimal, whatever another file needs.
    told = {"point": ".", "comma": ",", None: None}[file.options.decimal]
    if (told != "," or file.delimiter in (",", None)) and _PLAIN_COLUMN.fullmatch("\n".join(cells)):
        with contextlib.suppress(ValueError):
            return np.array([float(cell) for cell in cells]), [""] * len(cells)
    matches = {cell: _match(cell) for cell in cells}
    mark = _file_mark([match["digits"] for match in matches.values() if match], file, told)
    parsed = {}
    for cell, match in matches.items():
        try:
            parsed[cell] = _parse(cell, match, mark)
        except ValueError as problem:
            raise file.error(f"{cell!r:.60} {problem}", file.line_of(cells.index(cell))) from None
    return np.array([parsed[cell][0] for cell in cells]), [parsed[cell][1] for cell in cells]


def _own_mark(digits: str) -> str | None:
    """Give the decimal mark that a number shows by itself, if it does."""
    marks = re.findall("[.,]", digits)
    if not marks or (len(marks) == 1 and _GROUPED.fullmatch(digits)):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return str(marks[-1])


def _file_mark(numbers: list[str], file: InputFile, told: str | None) -> str | None:
    """Choose the decimal mark for the numbers that leave it open; None if that is a guess."""
    shown = {_own_mark(digits) for digits in numbers} - {None}
    unclear = {digits[-4] for digits in numbers if _is_unclear(digits)}
    if len(shown) == 1 and unclear <= shown:
        return shown.pop()
    if not shown and unclear <= {"."} and (told is None or file.delimiter in (",", None)):
        return "."
    if not shown and unclear == {","} and told is None and file.delimiter == ";":
        return ","  # Spreadsheets write semicolons exactly where the comma is decimal.
    if told is None and any("," in digits and "." in digits for digits in numbers):
        return shown.pop() if len(shown) == 1 else None
    return told


def _is_unclear(digits: str) -> bool:
    return _own_mark(digits) is None and _GROUPED.fullmatch(digits) is not None


def _parse(cell: str, match: re.Match[str] | None, file_mark: str | None) -> tuple[float, str]:
    if match is None:
        if _COMPLEX.fullmatch(cell):
            raise ValueError(f"is a complex number; {COMPLEX_REMEDY}")
        if (gap := _gap_value(cell)) is None:
            raise ValueError("is not a number; correct it or remove the row")
        return gap, ""
    digits = re.sub("[ ']", "", match["digits"])
    if _is_unclear(match["digits"]) and file_mark is None:
        raise ValueError("may have a decimal or a thousands mark; give --decimal comma or point")
    mark = _own_mark(match["digits"]) or file_mark or "."
    whole, _, fraction = digits.partition(mark)
    if re.search("[.,]", fraction) or (re.search("[.,]", whole) and not _GROUPED.fullmatch(whole)):
        raise ValueError("is not a number; correct it or remove the row")
    sign = match["sign"] or match["late_sign"]
    text = f"{sign}{re.sub('[.,]', '', whole)}.{fraction}{match['exponent'] or ''}"
    return float(text), match["unit"] or ""
