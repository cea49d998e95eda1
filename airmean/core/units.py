"""Decibels to and from linear power."""

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.types import Floats


def from_db(level_db: ArrayLike) -> Floats:
    """Convert dB to a power ratio, or dBm to mW."""
    return np.asarray(10.0 ** (np.asarray(level_db, dtype=float) / 10))


def to_db(power: ArrayLike) -> Floats:
    """Convert a power ratio to dB, or mW to dBm. Zero becomes minus infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(np.asarray(power, dtype=float)))
