"""A plan: everything that tells one scheme from another."""

from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from airmean.core.choices import MAX_ROUNDS, Weights
from airmean.core.schedule import splits
from airmean.core.units import Bools, Floats
from airmean.errors import InputError, name_list

_LARGEST = 1e60  # A product of two such numbers and a gain can still be squared.


@dataclass(frozen=True, eq=False)
class Plan:
    """The powers and steps of one experiment. It never depends on the nodes' values.

    Attributes:
        name: The scheme's name, or any label for a plan of your own.
        nodes: The names that ``alpha`` and ``gamma`` follow.
        alpha: (nodes,) transmit power in mW.
        gamma: (nodes,) receive scaling in 1/mW.
        zeta: (rounds,) the step toward the neighbours, for t = 1, 2, ...
        eta: (rounds,) the pull toward a node's own starting value.
        method: How ``alpha`` and ``gamma`` were found, with the solver if there was one.
        weights: What it was made for on a bench. ``live``: gamma is balanced anew on each round's
            links. ``sounded``: gamma is the plan's.
        tables: Whatever else a rule's own ``tune`` worked out. Every node is given all of it.
        halves: (period, nodes) a half-duplex schedule of its own, which repeats: True for the nodes
            that send first. By default every pair of nodes is apart equally often.
    """

    name: str
    nodes: tuple[str, ...]
    alpha: Floats
    gamma: Floats
    zeta: Floats
    eta: Floats
    method: str = "given"
    weights: Weights = "sounded"
    tables: dict[str, Floats] = field(default_factory=dict)
    halves: Bools | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(self.nodes))
        rounds = np.size(self.zeta)
        if not 1 <= rounds <= MAX_ROUNDS:
            raise InputError(f"plan {self.name}: needs 1 to {MAX_ROUNDS:,} rounds, not {rounds:,}")
        for key in "alpha", "gamma":
            self._store(key, len(self.nodes), "node", positive=True)
        for key in "zeta", "eta":
            self._store(key, rounds, "round", positive=False)
        if self.weights not in get_args(Weights):
            raise InputError(f"plan {self.name}: weights is {self.weights!r}; give live or sounded")
        object.__setattr__(self, "tables", {k: self._table(k) for k in self.tables})
        if self.halves is not None:
            object.__setattr__(self, "halves", self._schedule())

    def _table(self, key: str) -> Floats:
        table = np.array(self.tables[key], dtype=float)
        if not np.isfinite(table).all():
            raise InputError(f"plan {self.name}: every entry of the table {key} must be finite")
        table.flags.writeable = False
        return table

    def _schedule(self) -> Bools:
        halves = np.array(self.halves, dtype=bool, ndmin=2)
        whole = halves.size and halves.shape[1:] == (len(self.nodes),)
        if not whole or (halves.all(axis=1) == halves.any(axis=1)).any():
            raise InputError(
                f"plan {self.name}: each row of halves needs one entry a node, and neither half "
                "may be empty"
            )
        return halves

    def _store(self, key: str, length: int, unit: str, *, positive: bool) -> None:
        numbers = np.array(getattr(self, key), dtype=float)
        if numbers.shape != (length,):
            raise InputError(
                f"plan {self.name}: {key} has {numbers.size} numbers; "
                f"give one a {unit}, {length} in all"
            )
        valid = (numbers <= _LARGEST) & (numbers > 0 if positive else numbers >= 0)
        if not valid.all():
            raise InputError(
                f"plan {self.name}: {key} holds {numbers[~valid][0]:g}; every entry must be "
                f"finite and {'above' if positive else 'at least'} 0, and at most {_LARGEST:g}"
            )
        object.__setattr__(self, key, numbers)

    @property
    def rounds(self) -> int:
        """T, the length of the experiment."""
        return len(self.zeta)

    def halves_in(self, number: int, *, seed: int) -> Bools:
        """Give (nodes,) True for those that send first in a round, counted from 1."""
        if self.halves is not None:
            return np.asarray(self.halves[(number - 1) % len(self.halves)])
        return np.asarray(splits(len(self.nodes), seed=seed, start=number - 1, stop=number)[0])

    def for_nodes(self, nodes: tuple[str, ...]) -> "Plan":
        """Put the plan in the order of a network, which must have the same nodes."""
        if differing := sorted(set(nodes) ^ set(self.nodes)):
            raise InputError(
                f"plan {self.name} and the network differ in the nodes {name_list(differing)}; "
                "design the plan on this network"
            )
        if nodes == self.nodes:
            return self
        if self.tables:
            raise InputError(
                f"plan {self.name} has tables, so its nodes must be in the network's order: "
                + name_list(nodes)
            )
        rows = [self.nodes.index(name) for name in nodes]
        halves = None if self.halves is None else self.halves[:, rows]
        return replace(
            self, nodes=nodes, alpha=self.alpha[rows], gamma=self.gamma[rows], halves=halves
        )
