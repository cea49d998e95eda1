"""Checks on a version 5 .mat file, which SciPy's compiled reader leaves out and crashes without."""

import struct
import zlib
from pathlib import Path

from airmean.files.reading.source import MAX_TABLE_BYTES, too_large

_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _NUMERIC_CLASSES = 5, range(5, 16)
_COMPLEX_FLAG = 0x800


def check_variables(path: Path, data: bytes) -> None:
    """Bound the unpacked size, and raise ``ValueError`` if a matrix of numbers is damaged."""
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    at, left = _HEADER_BYTES, MAX_TABLE_BYTES
    while at + _TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        variable = data[at : at + _TAG_BYTES + size]
        if kind == _COMPRESSED:
            variable = zlib.decompressobj().decompress(variable[_TAG_BYTES:], left + 1)
            left -= len(variable)
            if left < 0:
                raise too_large(path)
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
