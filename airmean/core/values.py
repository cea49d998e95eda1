"""The map between the user's units and the states that ride the air."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.choices import MAX_SIZE
from airmean.core.units import Floats
from airmean.errors import InputError, name_list

MARGIN = 0.05
"""How far a range taken from the values reaches past them, as a share of their span."""

_WIDEST = 1e150  # Errors are squared, and the square must stay finite.
_NARROWEST = 1e-150
_FINEST = 1e-9  # A span must be this share of its values, or rounding would show in the states.


@dataclass(frozen=True)
class ValueRange:
    """Bounds on the values, known to every node. Errors scale with its width.

    Attributes:
        low: One bound for all entries of a value, or one for each.
        high: Likewise.

    Example:
        >>> airmean.ValueRange(15, 30).to_state([15, 22.5, 30])
        array([-1.,  0.,  1.])
    """

    low: float | tuple[float, ...] = -250.0
    high: float | tuple[float, ...] = 250.0

    def __post_init__(self) -> None:
        if np.ndim(self.low) or np.ndim(self.high):
            if np.ndim(self.low) != 1 or np.shape(self.low) != np.shape(self.high):
                raise InputError("a range needs one lower and one upper bound, or as many of each")
            for key in "low", "high":
                object.__setattr__(self, key, tuple(map(float, getattr(self, key))))
        for low, high in zip(
            np.ravel(self.low).tolist(), np.ravel(self.high).tolist(), strict=True
        ):
            if not low < high:
                raise InputError(
                    f"the range {low:g} to {high:g} is empty or endless; "
                    "give --range LOW HIGH with LOW below HIGH"
                )
            if not (high - low >= _NARROWEST and max(-low, high) <= _WIDEST):
                raise InputError(
                    f"the range {low:g} to {high:g} is too wide or too narrow for errors to be "
                    f"squared; rescale the values to within ±{_WIDEST:g}, and give a --range "
                    f"wider than {_NARROWEST:g}"
                )

    @classmethod
    def around(cls, values: ArrayLike) -> Self:
        """Take the bounds of (nodes,) or (nodes, size) values, entry by entry, a little wider."""
        numbers = np.array(values, dtype=float, ndmin=1)
        low, high = numbers.min(axis=0), numbers.max(axis=0)
        with np.errstate(over="ignore"):
            span = np.where(high > low, high - low, np.where(high, np.abs(high), 1.0))
            if np.any(varied := high > low):
                # An entry's error grows with its range, so one that is constant gets a narrow one.
                span = np.where(varied, span, np.maximum(span[varied].min(), _FINEST * span))
            margin = np.maximum(MARGIN * span, _NARROWEST)
            return cls((low - margin).tolist(), (high + margin).tolist())

    @property
    def half_width(self) -> float:
        """The user's units in one unit of state, the paper's x_max; over entries, their RMS."""
        halves = self.half_widths
        return float(halves.max() * np.sqrt(np.mean((halves / halves.max()) ** 2)))

    @property
    def half_widths(self) -> Floats:
        """The same for each entry: () or (size,)."""
        return np.asarray(np.subtract(self.high, self.low) / 2)

    def for_size(self, size: int) -> "ValueRange":
        """Give the units of an estimate of this size: none, if the bounds are for another size."""
        return self if np.size(self.low) in (1, size) else ValueRange(-1.0, 1.0)

    def to_state(self, values: ArrayLike) -> Floats:
        """Map values onto [-1, 1]."""
        return np.asarray((np.asarray(values, dtype=float) - self.low) / self.half_widths - 1)

    def starting_states(self, values: ArrayLike, nodes: Sequence[str]) -> Floats:
        """Map (nodes,) or (nodes, size) values onto [-1, 1], and refuse any outside the range."""
        numbers = np.asarray(values, dtype=float)
        if numbers.ndim not in (1, 2) or len(numbers) != len(nodes) or not numbers.size:
            found = len(numbers) if numbers.ndim == 2 else numbers.size
            raise InputError(f"{len(nodes)} nodes need {len(nodes)} values, not {found}")
        table = numbers.reshape(len(nodes), -1)
        if (size := table.shape[1]) > MAX_SIZE:
            raise InputError(f"a value has {size:,} entries, and the limit is {MAX_SIZE:,}")
        if np.size(self.low) not in (1, size):
            raise InputError(f"the range has {np.size(self.low):,} entries, and a value {size:,}")
        low, high = np.broadcast_to(self.low, size), np.broadcast_to(self.high, size)
        outside = ~((low <= table) & (table <= high))
        if outside.any():
            entry = int(outside.any(axis=0).argmax())
            rows = np.flatnonzero(outside[:, entry]).tolist()
            listed = name_list(f"node {nodes[row]} has {table[row, entry]:.10g}" for row in rows)
            where = f" in entry {entry}" if size > 1 else ""
            may_be_a_bound = self.low == np.negative(self.high).tolist()
            hint = "; a Learner takes its range from its bound" if may_be_a_bound else ""
            raise InputError(
                f"{listed}{where}, outside the range {low[entry]:.10g} to {high[entry]:.10g}; "
                f"widen --range, or leave it out{hint}"
            )
        return np.clip(self.to_state(numbers), -1.0, 1.0)

    def to_values(self, state: ArrayLike) -> Floats:
        """Map states back to the user's units."""
        return np.asarray((np.asarray(state, dtype=float) + 1) * self.half_widths + self.low)
