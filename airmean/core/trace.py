"""Links whose gains were measured over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.network import Network
from airmean.core.types import Floats, Ints
from airmean.core.units import from_db
from airmean.errors import InputError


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
