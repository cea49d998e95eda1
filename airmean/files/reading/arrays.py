"""A gain matrix from a NumPy .npy file or a MATLAB .mat file."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from airmean.core.choices import MAX_NODES
from airmean.core.types import Floats
from airmean.errors import InputError
from airmean.files.reading.headings import GAINS
from airmean.files.reading.matlab import check_variables
from airmean.files.reading.source import MAX_TABLE_BYTES, too_large
from airmean.files.reading.workbook import choose_part

_NPY_SIGNATURE = b"\x93NUMPY"
_MAT_NUMERIC = ("double", "single", "sparse", "int", "uint")


def holds_array(path: Path, data: bytes) -> bool:
    """Tell an array file by its first bytes; the oldest .mat format has only its suffix."""
    binary_mat = path.suffix.lower() == ".mat" and b"\0" in data[:4]
    return data.startswith((_NPY_SIGNATURE, b"MATLAB 5", b"MATLAB 7")) or binary_mat


def read_array(path: Path, data: bytes, variable: str | None) -> Floats:
    """Read a square matrix of real numbers. What a sparse matrix leaves out is NaN."""
    is_npy = data.startswith(_NPY_SIGNATURE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = _read_npy(path, data) if is_npy else _read_mat(path, data, variable)
    except InputError:
        raise
    except Exception as error:  # Neither library promises what a damaged file raises.
        advice = "numpy.save, as plain numbers" if is_npy else "save(..., '-v7')"
        raise InputError(f"{path} cannot be read ({error!s:.80}); write it with {advice}") from None
    if array.dtype.kind == "c":
        raise InputError(
            f"{path} holds complex numbers; save the power gains abs(h)**2, "
            "and give --gain-unit linear"
        )
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype} entries; save a matrix of real numbers")
    with np.errstate(all="ignore"):
        return np.asarray(array, dtype=float)


def _read_npy(path: Path, data: bytes) -> Any:
    # The header is checked first, because NumPy sets aside whatever memory it claims.
    file = io.BytesIO(data)
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if not _is_square(shape):
        raise InputError(
            f"{path} holds an array of shape {shape}; gains are an N x N matrix with listeners "
            f"as rows, for 2 to {MAX_NODES:,} nodes"
        )
    if shape[0] * shape[1] * dtype.itemsize > MAX_TABLE_BYTES:
        raise too_large(path)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _read_mat(path: Path, data: bytes, variable: str | None) -> Any:
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    file: Any = io.BytesIO(data)  # SciPy takes open files, though its stubs do not say so.
    if matfile_version(file)[0] == 1:  # What MATLAB calls versions 5 to 7.
        check_variables(path, data)
    names = [
        name
        for name, shape, kind in whosmat(file)
        if _is_square(shape) and kind.startswith(_MAT_NUMERIC)
    ]
    if not names:
        raise InputError(
            f"{path} has no N x N matrix of numbers for 2 to {MAX_NODES:,} nodes; save the gains "
            "as a variable of their own, with listeners as rows"
        )
    name = choose_part(path, "variables", names, GAINS, variable)
    matrix: Any = loadmat(file, variable_names=[name])[name]
    if isinstance(matrix, np.ndarray):
        return matrix
    matrix = matrix.tocsc()
    # A damaged index would write outside the array, and SciPy's own check misses one case.
    matrix.check_format()
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
        raise ValueError("its sparse matrix is damaged")
    dense = matrix.toarray()
    return np.where(dense == 0, np.nan, dense)


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] and 2 <= shape[0] <= MAX_NODES
