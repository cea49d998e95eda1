"""The cells of an .xlsx workbook."""

import io
import itertools
import logging
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from airmean.errors import InputError, name_list
from airmean.files.reading.grid import MAX_CELLS, MAX_ROWS, Grid, Row, too_many_cells
from airmean.files.reading.headings import Kind
from airmean.files.reading.numbers import is_number
from airmean.files.reading.source import MAX_TABLE_BYTES, too_large

logger = logging.getLogger(__name__)

SIGNATURE = b"PK\x03\x04"


def read_workbook(path: Path, data: bytes, kind: Kind, sheet: str | None) -> Grid:
    """Read the sheet that holds this kind of table. A formula gives its last saved result."""
    try:
        sheets = _sheets(path, data)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets whatever its parsers raise through.
        raise InputError(
            f"{path} is not an .xlsx workbook that can be read ({error!s:.80}); "
            "unpack it if it is a zip archive, or save it as .xlsx or .csv"
        ) from None
    tables = [name for name, rows in sheets.items() if _has_table(rows)] or list(sheets)[:1]
    chosen = choose_part(path, "sheets", [sheet] if sheet in sheets else tables, kind, sheet)
    rows = [row for row in sheets[chosen] if not row.filled[0].startswith("# ")]
    margin = min((row.cells.index(row.filled[0]) for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise too_many_cells(path)
    rows = [Row(row.line, (row.cells + ("",) * width)[margin:width]) for row in rows]
    return Grid(path, rows, sheet=chosen)


def choose_part(path: Path, noun: str, names: Sequence[str], kind: Kind, wanted: str | None) -> str:
    """Choose among a file's sheets or variables: the one asked for, or the only one that fits."""
    if wanted and wanted in names:
        return wanted
    fitting = [name for name in names if kind.noun.removesuffix("s") in name.casefold()]
    if len(names) > 1 and len(fitting) != 1:
        raise InputError(
            f"{path} has several {noun} that may hold the {kind.noun}: {name_list(names)}; "
            "choose one with --sheet NAME"
        )
    if not names:
        raise InputError(f"{path} has no {noun} with {kind.noun}; check that it is the right file")
    chosen = (fitting or names)[0]
    if len(names) > 1 or wanted:
        logger.info("%s: took the %s from %r", path, kind.noun, chosen)
    return chosen


def _sheets(path: Path, data: bytes) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_TABLE_BYTES:
            raise too_large(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not cells.
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        try:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Writers often misstate them.
            return {sheet.title: list(_rows(path, sheet.values)) for sheet in book.worksheets}
        finally:
            book.close()


def _rows(path: Path, values: Iterable[Sequence[object]]) -> Iterator[Row]:
    cells_seen = 0
    for line, row in enumerate(values, 1):
        if (cells_seen := cells_seen + len(row)) > MAX_CELLS or line > MAX_ROWS:
            raise too_many_cells(path)
        cells = tuple("" if value is None else str(value).strip() for value in row)
        if any(cells):
            yield Row(line, cells)


def _has_table(rows: list[Row]) -> bool:
    numeric = (row for row in rows if len(row.filled) > 1 and any(map(is_number, row.filled)))
    return len(list(itertools.islice(numeric, 2))) == 2
