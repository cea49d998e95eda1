"""An array from a NumPy .npy file or a MATLAB .mat file."""

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.types import Floats
from airmean.errors import InputError
from airmean.files.reading.headings import GAINS, Kind
from airmean.files.reading.input_file import InputFile
from airmean.files.reading.numbers import COMPLEX_REMEDY
from airmean.files.reading.source import MAX_TABLE_BYTES, too_large
from airmean.files.reading.workbook import choose_part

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
