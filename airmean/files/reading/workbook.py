"""The cells of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence

from airmean.errors import InputError, name_list
from airmean.files.reading.headings import Kind
from airmean.files.reading.input_file import MAX_CELLS, MAX_ROWS, TOO_MANY_CELLS, InputFile, Row
from airmean.files.reading.numbers import is_number
from airmean.files.reading.source import MAX_TABLE_BYTES, too_large

SIGNATURE = b"PK\x03\x04"


def read_workbook(file: InputFile, kind: Kind) -> None:
    """Take the rows of the sheet that holds this kind. A formula gives its last saved result."""
    try:
        sheets = _sheets(file)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets whatever its parsers raise through.
        remedy = "unpack it if it is a zip archive, or save it as .xlsx or .csv"
        raise file.error(f"not a readable .xlsx workbook ({error!s:.80}); {remedy}") from None
    tables = [
        name for name, rows in sheets.items() if name == file.options.sheet or _has_table(rows)
    ]
    chosen = choose_part(file, "sheet", tables or list(sheets)[:1], kind)
    rows = [row for row in sheets[chosen] if not row.filled[0].startswith("# ")]
    margin = min((row.cells.index(row.filled[0]) for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise file.error(TOO_MANY_CELLS)
    file.rows = [Row(row.line, (row.cells + ("",) * width)[margin:width]) for row in rows]
    file.row_word = f"sheet {chosen!r}, row"


def choose_part(file: InputFile, noun: str, names: Sequence[str], kind: Kind) -> str:
    """Choose among a file's sheets or variables: the one asked for, or the only one that fits."""
    fitting = [name for name in names if name == file.options.sheet]
    fitting = fitting or [name for name in names if kind.noun[:-1] in name.casefold()] or [*names]
    if not fitting:
        raise file.error(f"no {noun} can hold the {kind.noun}; save them as a table of their own")
    if len(fitting) > 1:
        raise file.error(f"the {kind.noun} may be in {name_list(names)}; choose one with --sheet")
    file.notes.append(f"{noun} {fitting[0]}")
    return fitting[0]


def _sheets(file: InputFile) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_TABLE_BYTES:
            raise too_large(file.path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not cells.
        book = load_workbook(io.BytesIO(file.data), read_only=True, data_only=True)
        try:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Writers often misstate them.
            return {sheet.title: list(_rows(file, sheet.values)) for sheet in book.worksheets}
        finally:
            book.close()


def _rows(file: InputFile, values: Iterable[Sequence[object]]) -> Iterator[Row]:
    cells_seen = 0
    for line, row in enumerate(values, 1):
        if (cells_seen := cells_seen + len(row)) > MAX_CELLS or line > MAX_ROWS:
            raise file.error(TOO_MANY_CELLS)
        cells = tuple("" if value is None else str(value).strip() for value in row)
        if any(cells):
            yield Row(line, cells)


def _has_table(rows: list[Row]) -> bool:
    return sum(len(row.filled) > 1 and any(map(is_number, row.filled)) for row in rows[:200]) > 1
