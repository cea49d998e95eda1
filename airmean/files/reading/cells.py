"""A file's cells, whichever way it was saved."""

from pathlib import Path

from airmean.errors import InputError
from airmean.files.reading import workbook
from airmean.files.reading.arrays import holds_array
from airmean.files.reading.delimited import split_text
from airmean.files.reading.grid import Grid
from airmean.files.reading.headings import GAINS, POSITIONS, Kind
from airmean.files.reading.options import ReadOptions
from airmean.files.reading.table import find_header

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_cells(path: Path, data: bytes, kind: Kind, options: ReadOptions) -> Grid:
    """Split a file by what its bytes show it to be, whatever its name says."""
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{path} is an old .xls or a locked workbook; save it as .xlsx or .csv")
    if holds_array(path, data):
        raise InputError(f"{path} is an array with no node names; give rows of {kind.header}")
    if data.startswith(workbook.SIGNATURE):
        grid = workbook.read_workbook(path, data, kind, options.sheet)
    else:
        grid = split_text(path, data, kind, options)
    if not grid.rows:
        raise InputError(f"{path} is empty; it should hold rows of {kind.header}")
    # Both have three columns, so one would otherwise be read as the other, by position.
    other = {GAINS: POSITIONS, POSITIONS: GAINS}.get(kind)
    if other and find_header(grid, other) is not None and find_header(grid, kind) is None:
        raise InputError(f"{path} holds {other.noun}, not {kind.noun}; give it as --{other.noun}")
    return grid
