"""A plan: everything that tells one scheme from another."""

from dataclasses import dataclass

import numpy as np

from airmean.core.choices import MAX_ROUNDS
from airmean.core.types import Floats
from airmean.errors import InputError, name_list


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
    """

    name: str
    nodes: tuple[str, ...]
    alpha: Floats
    gamma: Floats
    zeta: Floats
    eta: Floats
    method: str = "given"

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(self.nodes))
        rounds = np.size(self.zeta)
        if not 1 <= rounds <= MAX_ROUNDS:
            raise InputError(f"plan {self.name}: needs 1 to {MAX_ROUNDS:,} rounds, not {rounds:,}")
        for key in "alpha", "gamma":
            self._store(key, len(self.nodes), "node", positive=True)
        for key in "zeta", "eta":
            self._store(key, rounds, "round", positive=False)

    def _store(self, key: str, length: int, unit: str, *, positive: bool) -> None:
        numbers = np.array(getattr(self, key), dtype=float)
        if numbers.shape != (length,):
            raise InputError(
                f"plan {self.name}: {key} has {numbers.size} numbers; "
                f"give one a {unit}, {length} in all"
            )
        valid = np.isfinite(numbers) & (numbers > 0 if positive else numbers >= 0)
        if not valid.all():
            raise InputError(
                f"plan {self.name}: {key} holds {numbers[~valid][0]:g}; every entry must be "
                f"finite and {'above' if positive else 'at least'} 0"
            )
        object.__setattr__(self, key, numbers)

    @property
    def rounds(self) -> int:
        """T, the length of the experiment."""
        return len(self.zeta)

    def for_nodes(self, nodes: tuple[str, ...]) -> "Plan":
        """Put the plan in the order of a network, which must have the same nodes."""
        if differing := sorted(set(nodes) ^ set(self.nodes)):
            raise InputError(
                f"plan {self.name} and the network differ in the nodes {name_list(differing)}; "
                "design the plan on this network"
            )
        if nodes == self.nodes:
            return self
        rows = [self.nodes.index(name) for name in nodes]
        alpha, gamma = self.alpha[rows], self.gamma[rows]
        return Plan(self.name, nodes, alpha, gamma, self.zeta, self.eta, self.method)
