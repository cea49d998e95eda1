"""The map between the user's units and the states that ride the air."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.types import Floats
from airmean.errors import InputError, name_list

MARGIN = 0.05
"""How far a range taken from the values reaches past them, as a share of their span."""


@dataclass(frozen=True)
class ValueRange:
    """Bounds on the values, known to every node. Errors scale with its width."""

    low: float = -250.0
    high: float = 250.0

    def __post_init__(self) -> None:
        if not 0 < self.high - self.low < math.inf:
            raise InputError(
                f"the range {self.low:g} to {self.high:g} is empty or endless; "
                "give --range LOW HIGH with LOW below HIGH"
            )

    @classmethod
    def around(cls, values: ArrayLike) -> Self:
        """Take the values' own bounds, widened a little."""
        numbers = np.asarray(values, dtype=float)
        low, high = float(numbers.min()), float(numbers.max())
        margin = MARGIN * ((high - low) or abs(high) or 1.0)
        return cls(low - margin, high + margin)

    @property
    def half_width(self) -> float:
        """The user's units in one unit of state: the paper's x_max."""
        return (self.high - self.low) / 2

    def to_state(self, values: ArrayLike) -> Floats:
        """Map values onto [-1, 1]."""
        return np.asarray((np.asarray(values, dtype=float) - self.low) / self.half_width - 1)

    def starting_states(self, values: ArrayLike, nodes: Sequence[str]) -> Floats:
        """Map one value a node onto [-1, 1], and refuse any that lies outside the range."""
        numbers = np.asarray(values, dtype=float)
        if numbers.shape != (len(nodes),):
            raise InputError(f"{len(nodes)} nodes need {len(nodes)} values, not {numbers.size}")
        outside = np.flatnonzero(~((self.low <= numbers) & (numbers <= self.high))).tolist()
        if outside:
            listed = name_list(f"node {nodes[row]} has {numbers[row]:.10g}" for row in outside)
            raise InputError(
                f"{listed}, outside the range {self.low:.10g} to {self.high:.10g}; "
                "widen --range, or leave it out"
            )
        return np.clip(self.to_state(numbers), -1.0, 1.0)

    def to_values(self, state: ArrayLike) -> Floats:
        """Map states back to the user's units."""
        return np.asarray((np.asarray(state, dtype=float) + 1) * self.half_width + self.low)
