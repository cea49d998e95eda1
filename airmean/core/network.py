"""Named nodes and the power gains between them, fixed or measured over time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.choices import MAX_NODES
from airmean.core.units import Floats, Ints, from_db, to_db
from airmean.errors import InputError, name_list


@dataclass(frozen=True, eq=False)
class Network:
    """Who hears whom, and how well.

    Attributes:
        nodes: The names, in the order that every array follows.
        gain: (listener, sender) beta, a linear power gain; 0 for no link and on the diagonal.
        positions_m: (nodes, 2) x and y, if known.
    """

    nodes: tuple[str, ...]
    gain: Floats
    positions_m: Floats | None = None

    def __post_init__(self) -> None:
        size = len(self.nodes)
        if not 2 <= size <= MAX_NODES:
            raise InputError(f"a network needs 2 to {MAX_NODES:,} nodes; this one has {size:,}")
        if doubled := [name for name, count in Counter(self.nodes).items() if count > 1]:
            raise InputError(f"node names must differ; these repeat: {name_list(doubled)}")
        gain = np.array(self.gain, dtype=float)
        if gain.shape != (size, size):
            raise InputError(f"{size} nodes need {size} x {size} gains, not {gain.shape}")
        np.fill_diagonal(gain, 0.0)
        if not (np.isfinite(gain) & (gain >= 0)).all():
            raise InputError(
                "linear gains must be finite and not negative; for dB use Network.from_db"
            )
        object.__setattr__(self, "nodes", tuple(self.nodes))
        object.__setattr__(self, "gain", gain)

    @classmethod
    def from_db(cls, gain_db: ArrayLike, nodes: Sequence[str] | None = None) -> Self:
        """Build from a (listener, sender) table in dB, with NaN or -inf where there is no link."""
        table = np.atleast_2d(np.asarray(gain_db, dtype=float))
        names = [str(index) for index in range(len(table))] if nodes is None else nodes
        return cls(tuple(names), from_db(np.where(np.isnan(table), -np.inf, table)))

    @property
    def size(self) -> int:
        """N, the number of nodes."""
        return len(self.nodes)

    @property
    def gain_db(self) -> Floats:
        """The gains in dB, with minus infinity where there is no link."""
        return to_db(self.gain)

    def select(self, nodes: Sequence[str]) -> "Network":
        """Keep these nodes, in this order."""
        index = {name: row for row, name in enumerate(self.nodes)}
        if unknown := [name for name in nodes if name not in index]:
            raise InputError(f"the network has no node named {name_list(unknown)}")
        rows = [index[name] for name in nodes]
        positions_m = None if self.positions_m is None else self.positions_m[rows]
        return Network(tuple(nodes), self.gain[np.ix_(rows, rows)], positions_m)

    def groups(self) -> list[tuple[str, ...]]:
        """Split the nodes into groups within which each reaches all others, largest first."""
        if np.count_nonzero(self.gain) == self.size * (self.size - 1):
            return [self.nodes]
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.gain > 0, connection="strong")
        groups = [
            tuple(self.nodes[row] for row in np.flatnonzero(labels == label))
            for label in range(count)
        ]
        return sorted(groups, key=len, reverse=True)

    def require_connected(self) -> None:
        """Refuse a network in which some node cannot reach another, and name the groups."""
        groups = self.groups()
        if len(groups) > 1:
            listed = name_list(f"{{{name_list(group)}}}" for group in groups)
            raise InputError(
                f"the network is not connected: these {len(groups)} groups cannot all reach each "
                f"other: {listed}. Add links between them, in both directions, or keep one group"
            )


@dataclass(frozen=True, eq=False)
class Trace:
    """One row for each sample of a link. A link with no row does not exist.

    Attributes:
        nodes: The names that ``sender`` and ``listener`` count along.
        time_s: (rows,) when each was taken. Only the time since the earliest matters.
        sender: (rows,).
        listener: (rows,).
        gain_db: (rows,).
    """

    nodes: tuple[str, ...]
    time_s: Floats
    sender: Ints
    listener: Ints
    gain_db: Floats

    def __post_init__(self) -> None:
        if not (len(self.time_s) and np.isfinite([self.time_s, self.gain_db]).all()):
            raise InputError("a trace needs at least one row, and finite times and gains")

    @cached_property
    def duration_s(self) -> float:
        """The time from the first sample to the last."""
        return float(np.ptp(self.time_s))

    @cached_property
    def network(self) -> Network:
        """Each link's mean gain, taken in linear power."""
        size = len(self.nodes)
        link = self.listener * size + self.sender
        total = np.bincount(link, from_db(self.gain_db), minlength=size**2)
        mean = total / np.maximum(np.bincount(link, minlength=size**2), 1)
        return Network(self.nodes, mean.reshape(size, size))

    def gain_at(self, time_s: ArrayLike) -> Floats:
        """Give the (*times, listener, sender) linear gains this long after the first sample.

        Gains are interpolated in dB. Past its end a trace plays backwards, then forwards again, so
        that a run which outlasts it never meets a room that stands still.
        """
        size, span_s = len(self.nodes), self.duration_s
        times_s = np.ravel(time_s)
        times_s = span_s - np.abs(times_s % (2 * span_s) - span_s) if span_s else 0.0 * times_s
        links, first_s, last_s, shift_s, axis_s, gain_db = self._end_to_end
        # Link by link, the queries rise, which np.interp searches far faster.
        along_s = np.clip(times_s, first_s[:, None], last_s[:, None]) + shift_s[:, None]
        gain = np.zeros((len(times_s), size**2))
        gain[:, links] = from_db(np.interp(along_s, axis_s, gain_db)).T
        gain[:, :: size + 1] = 0.0
        return gain.reshape(*np.shape(time_s), size, size)

    def select(self, nodes: Sequence[str]) -> "Trace":
        """Keep these nodes, in this order."""
        place = np.array([nodes.index(name) if name in nodes else -1 for name in self.nodes])
        sender, listener = place[self.sender], place[self.listener]
        kept = (sender >= 0) & (listener >= 0)
        return Trace(
            tuple(nodes), self.time_s[kept], sender[kept], listener[kept], self.gain_db[kept]
        )

    @cached_property
    def _end_to_end(self) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        """Lay all links' samples along one axis, so that one interpolation serves them all."""
        link = self.listener * len(self.nodes) + self.sender
        order = np.lexsort((self.time_s, link))
        time_s = self.time_s[order] - self.time_s.min()
        links, starts, counts = np.unique(link[order], return_index=True, return_counts=True)
        shift_s = np.arange(len(links), dtype=np.float64) * (self.duration_s + 1)
        axis_s = time_s + np.repeat(shift_s, counts)
        first_s, last_s = time_s[starts], time_s[starts + counts - 1]
        return links.astype(np.int64), first_s, last_s, shift_s, axis_s, self.gain_db[order]
