"""Decibels, and the names for arrays that every layer shares."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Progress = Callable[[int, int], None]
"""Called with the work done so far and the work in all."""


def from_db(level_db: ArrayLike) -> Floats:
    """Convert dB to a power ratio, or dBm to mW."""
    return np.asarray(10.0 ** (np.asarray(level_db, dtype=float) / 10))


def to_db(power: ArrayLike) -> Floats:
    """Convert a power ratio to dB, or mW to dBm. Zero becomes minus infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(np.asarray(power, dtype=float)))
