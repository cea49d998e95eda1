"""Named nodes and the power gains between them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.choices import MAX_NODES
from airmean.core.types import Floats
from airmean.core.units import from_db, to_db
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
