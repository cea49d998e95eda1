"""A rule: the whole algorithm of one node, and all that the node knows while it runs it."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.system.loading import UserCode

if TYPE_CHECKING:
    from airmean.channel.channel import Channel

State = dict[str, Floats]
"""All that a node remembers. ``state["x"]`` is its estimate, with the range mapped to [-1, 1]."""

# One seed serves a whole experiment, so each use of it takes a stream of its own.
_OWN_STREAM, _SHARED_STREAM = 104, 105


@dataclass(frozen=True, eq=False)
class NodeView:
    """What one node knows in one round. It holds nothing of any other node's value.

    Attributes:
        name: This node's name.
        index: Its position among the nodes, from 0.
        nodes: How many take part.
        round: The round under way, from 1; 0 in ``start``.
        rounds: How many the plan has.
        value: (size,) its own value, with the range mapped to [-1, 1]. Where readings change,
            it is the reading of this round.
        zeta: This round's step toward the neighbours.
        eta: This round's pull toward ``value``.
        halves: (nodes,) which half each node is in this round. A node hears only the other half.
            None in full duplex, and in ``start``.
        tables: Whatever the rule's own ``tune`` put in the plan. Empty in ``start``.
        seed: The experiment's.
        range: The bounds on the values in the user's units, or None where they are withheld.
    """

    name: str
    index: int
    nodes: int
    round: int
    rounds: int
    value: Floats
    zeta: float
    eta: float
    halves: Bools | None
    tables: Mapping[str, Floats]
    seed: int
    range: ValueRange | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        """This node's own generator. It starts alike in each method of one round."""
        return np.random.default_rng([self.seed, _OWN_STREAM, self.round, self.index])

    @cached_property
    def shared_rng(self) -> np.random.Generator:
        """A generator that starts alike at all nodes, and in each method of one round."""
        return np.random.default_rng([self.seed, _SHARED_STREAM, self.round])


def table(node: NodeView, name: str) -> Floats:
    """Give one of the plan's tables, and refuse a plan that was made for another rule."""
    if name not in node.tables:
        raise InputError(
            f"the plan has no table {name!r}; this rule makes its own plan, so leave out "
            "--scheme and --plan"
        )
    return node.tables[name]


class Rule(UserCode):
    """The algorithm of one node. Subclass it, and write ``start``, ``send`` and ``update``.

    The methods must be pure: all that a node remembers is in its state, so that a void round can
    be repeated and a run replayed. The simulator adds a leading axis of realizations to the state
    and to ``heard``, so index with ``...``.

    Attributes:
        finds_mean: Set it if the rule seeks the mean of the values. Reports then judge the
            nodes against that mean. For any other right answer, write ``target``.

    Example:
        >>> class Plain(airmean.Rule):
        ...     def start(self, node):
        ...         return {"x": node.value}
        ...
        ...     def send(self, state, node):
        ...         return airmean.encode(state["x"])
        ...
        ...     def update(self, state, heard, node):
        ...         step = node.zeta * airmean.combine(heard, state["x"])
        ...         return {"x": (state["x"] + step).clip(-1, 1)}
        >>> results = airmean.simulate(airmean.load_experiment(nodes=3, rounds=200, rule=Plain()))
        >>> results.best.curves.final_rmse < 0.1 * results.initial_ce
        True
    """

    finds_mean: ClassVar[bool] = False

    @abstractmethod
    def start(self, node: NodeView) -> State:
        """Give the state before the first round. The length of its ``"x"`` sets the size."""

    @abstractmethod
    def send(self, state: State, node: NodeView) -> Floats:
        """Give (..., pairs, 2) the shares of the power on each pair of subcarriers.

        None is negative, and each pair sums to at most 1. Zeros are silence. The number of pairs
        is the rule's to choose, and is the same at all nodes and in all rounds.
        """

    @abstractmethod
    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Give the next state, with the same keys and shapes.

        ``heard`` is (..., pairs, 2): the energies, less the noise and scaled by gamma. Its mean is
        sum_m w_nm p_m, where p_m is what node m sent.
        """

    def score(self, state: State, node: NodeView) -> Mapping[str, float]:
        """Give figures to record and plot, such as an accuracy. The state has no leading axis."""
        return {}

    def target(self, values: Floats) -> ArrayLike | None:
        """Give (size,) the right answer for (nodes, size) values, both in the user's units.

        Only reports call this, and no node does. None says that there is no right answer.
        """
        return values.mean(axis=0) if self.finds_mean else None

    def tune(
        self, network: Network, channel: "Channel", *, rounds: int, alpha_max: float
    ) -> Plan | None:
        """Give the plan that the scheme ``tuned`` stands for, or None for that of ``mean``."""
        return None
