"""Rows and arrays from what is not delimited text: NumPy, MATLAB, Excel, JSON and Python."""

import ast
import contextlib
import io
import json
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.units import Floats
from airmean.errors import InputError, name_list
from airmean.files.names import to_cell
from airmean.files.reading.columns import GAINS, VALUES, Kind
from airmean.files.reading.input_file import MAX_CELLS, MAX_ROWS, TOO_MANY_CELLS, InputFile, Row
from airmean.files.reading.numbers import COMPLEX_REMEDY, is_number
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
            return {sheet.title: list(_sheet_rows(file, sheet.values)) for sheet in book.worksheets}
        finally:
            book.close()


def _sheet_rows(file: InputFile, values: Iterable[Sequence[object]]) -> Iterator[Row]:
    cells_seen = 0
    for line, row in enumerate(values, 1):
        if (cells_seen := cells_seen + len(row)) > MAX_CELLS or line > MAX_ROWS:
            raise file.error(TOO_MANY_CELLS)
        cells = tuple("" if value is None else str(value).strip() for value in row)
        if any(cells):
            yield Row(line, cells)


def _has_table(rows: list[Row]) -> bool:
    return sum(len(row.filled) > 1 and any(map(is_number, row.filled)) for row in rows[:200]) > 1


_NPY_SIGNATURE = b"\x93NUMPY"
_MAT_NUMERIC = ("double", "single", "sparse", "int", "uint")
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _NUMERIC_CLASSES = 5, range(5, 16)
_COMPLEX_FLAG = 0x800


def read_array(file: InputFile, kind: Kind) -> Floats | None:
    """Read real numbers, or give None if the file is no array. A sparse matrix's gaps are NaN."""
    is_npy = file.data.startswith(_NPY_SIGNATURE)
    oldest_mat = file.path.suffix.lower() == ".mat" and b"\0" in file.data[:4]
    if not (is_npy or oldest_mat or file.data.startswith((b"MATLAB 5", b"MATLAB 7"))):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            array = _read_npy(file) if is_npy else _read_mat(file, kind)
            if array.dtype.kind in "fiu":
                return np.asarray(array, dtype=float)
    except InputError:
        raise
    except Exception as error:  # Neither library promises what a damaged file raises.
        advice = "numpy.save, as plain numbers" if is_npy else "save(..., '-v7')"
        raise file.error(f"it cannot be read ({error!s:.80}); write it with {advice}") from None
    if array.dtype.kind == "c":
        raise file.error(f"it holds complex numbers; {COMPLEX_REMEDY}")
    raise file.error(f"it holds {array.dtype} entries; save real numbers")


def _read_npy(file: InputFile) -> Any:
    # The header is checked first, because NumPy sets aside whatever memory it claims.
    stream, npy = io.BytesIO(file.data), np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * dtype.itemsize > MAX_TABLE_BYTES:
        raise too_large(file.path)
    return np.load(io.BytesIO(file.data), allow_pickle=False)


def _read_mat(file: InputFile, kind: Kind) -> Any:
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    stream: Any = io.BytesIO(file.data)  # SciPy takes open files, though its stubs do not say so.
    if matfile_version(stream)[0] == 1:  # What MATLAB calls versions 5 to 7.
        _check_variables(file)
    names = [
        name
        for name, shape, stored in whosmat(stream)
        if stored.startswith(_MAT_NUMERIC) and 2 <= math.prod(shape) <= MAX_NODES**2
        if kind is not GAINS or shape == (shape[0], shape[0])
    ]
    name = choose_part(file, "variable", names, kind)
    matrix: Any = loadmat(stream, variable_names=[name])[name]
    if isinstance(matrix, np.ndarray):
        return matrix.squeeze()
    matrix = matrix.tocsc()
    # A damaged index would write outside the array, and SciPy's own check misses one case.
    matrix.check_format()
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
        raise ValueError("its sparse matrix is damaged")
    dense = matrix.toarray()
    return np.where(dense == 0, np.nan, dense)


def _check_variables(file: InputFile) -> None:
    """Bound the unpacked size, and find the damage on which SciPy's compiled reader crashes."""
    data = file.data
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    at, left = _HEADER_BYTES, MAX_TABLE_BYTES
    while at + _TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        variable = data[at : at + _TAG_BYTES + size]
        if kind == _COMPRESSED:
            variable = zlib.decompressobj().decompress(variable[_TAG_BYTES:], left + 1)
            left -= len(variable)
            if left < 0:
                raise too_large(file.path)
        _check_parts(variable, order)
        at += _TAG_BYTES + size


def _check_parts(variable: bytes, order: str) -> None:
    """After its flags, a matrix has its shape, its name, any indices, and its numbers."""
    (flags,) = struct.unpack_from(f"{order}I", variable, 2 * _TAG_BYTES)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    at = 3 * _TAG_BYTES
    for _ in range(3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)):
        kind, size = struct.unpack_from(f"{order}II", variable, at)
        if kind & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError("a matrix in it is damaged")
        fits_in_tag = kind >> 16
        at += _TAG_BYTES + (0 if fits_in_tag else size + -size % _TAG_BYTES)


_EDGE = re.compile(r"(\S+)[ ,;\t](\S+)[ ,;\t](\{.*\})")


def records_as_csv(text: str, kind: Kind) -> str | None:
    """Turn JSON, a JSON object a line, or lines of ``a b {'weight': -55}`` into CSV."""
    if not re.match(r"\s*[\[{]|.*\{.*\}\s*(\n|$)", text[:1000]):
        return None
    lines = list(filter(None, map(str.strip, text.split("\n"))))
    for document in text, f"[{','.join(lines)}]":
        with contextlib.suppress(ValueError, TypeError, RecursionError):
            return _csv(json.loads(document), kind)
    with contextlib.suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        edges: list[Any] = [_EDGE.fullmatch(line) for line in lines]
        return _csv([{"tx": e[1], "rx": e[2], **ast.literal_eval(e[3])} for e in edges], kind)
    return None


def as_file(data: Any, kind: Kind) -> bytes:
    """Give the CSV or .npy file that holds a data frame, a dict, an array or a list of rows."""
    if hasattr(data, "to_csv"):
        named = data.index.names != [None] or data.index.tolist() != [*range(len(data))]
        if named or data.ndim > 1:
            return str(data.to_csv(index=named)).encode()
    with contextlib.suppress(ValueError):  # Rows that differ in length are no array.
        array = np.asarray(data)
        links = len(kind.names) > 1 and array.shape[1:] == (len(kind.roles),)
        if array.ndim and array.dtype.kind in "fiuc" and not (links and array.shape != (3, 3)):
            np.save(content := io.BytesIO(), array)
            return content.getvalue()
    try:
        return _csv(data, kind).encode()
    except (TypeError, ValueError):
        raise InputError(
            f"{data!r:.80} is no table; give a file or rows of {kind.header}"
        ) from None


def _csv(data: Any, kind: Kind) -> str:
    def cell(item: Any) -> str:
        return to_cell(item) if isinstance(item, str) else "" if item is None else f'"{item}"'

    return "".join(",".join(map(cell, row)) + "\n" for row in _rows(data, kind))


def _rows(data: Any, kind: Kind) -> list[list[Any]]:
    if not isinstance(data, Mapping):
        data = list(data)
        if not all(isinstance(each, Mapping) for each in data):
            return [_items(each) for each in data]
        header = list(dict.fromkeys(key for record in data for key in record))
        return [header, *([record.get(key) for key in header] for record in data)]
    for key in kind.noun, *(("links", "edges") if kind.names[1:] else ("nodes",)), "data":
        if isinstance(data.get(key), list) and isinstance((*data[key], 0)[0], list | Mapping):
            return [data.get("columns", []), *_rows(data[key], kind)]
    rows = [[*_items(key), *_items(each)] for key, each in data.items()]
    nested = all(isinstance(each, Mapping) for each in data.values())
    if all(row[2:] for row in rows) and any(
        role.fits(str(key)) for key in data for role in kind.numbers
    ):
        index = [["", *next(iter(data.values()))]] if nested else []
        return [list(row) for row in zip(*index, *rows, strict=True)]  # The keys are headings.
    if nested and not kind.names[1:]:
        return _rows([{"node": name, **fields} for name, fields in data.items()], kind)
    if nested or not rows:
        raise ValueError("which way do the links go?")
    vector = kind is VALUES and np.ndim(next(iter(data.values())))
    entries = ["node", *(f"value[{at}]" for at in range(len(rows[0]) - 1))]
    return [entries if vector else [*kind.header.split(","), "z"][: len(rows[0])], *rows]


def _items(item: Any) -> list[Any]:
    item = list(item.values()) if isinstance(item, Mapping) else item
    item = item.tolist() if hasattr(item, "tolist") else item
    return list(item) if isinstance(item, list | tuple) else [item]
