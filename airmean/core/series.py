"""Readings that change over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.units import Floats, Ints
from airmean.errors import InputError

_ROUNDING_S = 1e-9  # So that a reading at 0.3 s counts in the round that begins at 3 * 0.1 s.


@dataclass(frozen=True, eq=False)
class Series:
    """One row for each reading of a node.

    A reading holds until that node's next. A node that begins late holds its first reading from
    the start, and after the end every node keeps its last.

    Attributes:
        nodes: The names that ``node`` counts along. Each has at least one row.
        time_s: (rows,) when each was taken, since the series began.
        node: (rows,) who took it.
        readings: (rows,) or (rows, size), in the user's units.

    Example:
        >>> series = airmean.read_series([("time", "a", "b"), (0, 20, 23), (60, 21, None)])
        >>> series.at([59, 60])
        array([[20., 23.],
               [21., 23.]])
    """

    nodes: tuple[str, ...]
    time_s: Floats
    node: Ints
    readings: Floats

    def __post_init__(self) -> None:
        if set(np.unique(self.node).tolist()) != set(range(len(self.nodes))) or not self.nodes:
            raise InputError("a series needs at least one reading of each of its nodes")
        if not (np.isfinite(self.time_s).all() and np.isfinite(self.readings).all()):
            raise InputError("a series needs finite times and readings")

    @cached_property
    def duration_s(self) -> float:
        """The time of the last reading."""
        return float(self.time_s.max())

    def at(self, time_s: ArrayLike) -> Floats:
        """Give the (*times, nodes) or (*times, nodes, size) readings at these times."""
        times_s = np.asarray(time_s, dtype=float) + _ROUNDING_S
        rows = [
            own[np.maximum(np.searchsorted(taken_s, times_s, side="right") - 1, 0)]
            for own, taken_s in self._by_node
        ]
        return np.asarray(self.readings[np.stack(rows, axis=-1)])

    def select(self, nodes: Sequence[str]) -> "Series":
        """Keep these nodes, in this order."""
        row_of = np.array([nodes.index(name) if name in nodes else -1 for name in self.nodes])
        kept = row_of[self.node] >= 0
        return Series(tuple(nodes), self.time_s[kept], row_of[self.node][kept], self.readings[kept])

    def faster(self, speed: float) -> "Series":
        """Play it so many times as fast, from its first reading."""
        return replace(self, time_s=(self.time_s - self.time_s.min()) / speed)

    @cached_property
    def _by_node(self) -> list[tuple[Ints, Floats]]:
        """Each node's rows in the order of time, and their times."""
        order = np.lexsort((self.time_s, self.node))
        starts = np.flatnonzero(np.diff(self.node[order])) + 1
        return [(own, self.time_s[own]) for own in np.split(order, starts)]
