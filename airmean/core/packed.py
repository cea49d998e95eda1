"""Arrays as they cross the wire and lie in a record: exact, and checked on the way in."""

import math
from collections.abc import Mapping
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from airmean.core.units import Floats

_LITTLE_ENDIAN = "<f8"


class Packed(msgspec.Struct, frozen=True, array_like=True):
    """An array of finite numbers."""

    shape: Annotated[tuple[Annotated[int, Meta(ge=0, le=2**24)], ...], Meta(max_length=32)]
    data: bytes

    def __post_init__(self) -> None:
        if len(self.data) != 8 * math.prod(self.shape) or not np.isfinite(self.array()).all():
            raise ValueError("an array has too few numbers, too many, or one that is not finite")

    @classmethod
    def of(cls, array: Floats) -> "Packed":
        """Pack an array."""
        return cls(array.shape, array.astype(_LITTLE_ENDIAN, copy=False).tobytes())

    def array(self) -> Floats:
        """Give the array back, read-only."""
        return np.frombuffer(self.data, _LITTLE_ENDIAN).reshape(self.shape)


def pack_all(arrays: Mapping[str, Floats]) -> dict[str, Packed]:
    """Pack a state, or a plan's tables."""
    return {key: Packed.of(array) for key, array in arrays.items()}


def unpack_all(packed: Mapping[str, Packed]) -> dict[str, Floats]:
    """Undo ``pack_all``."""
    return {key: each.array() for key, each in packed.items()}
