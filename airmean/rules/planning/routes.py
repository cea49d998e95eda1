"""Who tells whom under ``tdma``: a tree that gathers the mean, and relays that spread it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from airmean.core.types import Floats, Ints

_ROOTS_TRIED = 32


@dataclass(frozen=True, eq=False)
class Tree:
    """A spanning tree.

    Attributes:
        parents: (nodes,) each node's neighbour toward the root; negative for the root.
        order: The nodes from the root outward, each after its parent.
    """

    parents: Ints
    order: Ints

    def totals(self, amounts: Floats) -> Floats:
        """Sum (nodes,) amounts over each node and all that lie beyond it."""
        totals, parents = amounts.tolist(), self.parents.tolist()
        for node in self.order[:0:-1].tolist():
            totals[parents[node]] += totals[node]
        return np.array(totals)


def gathering_tree(snr: Floats, enough: float) -> Tree:
    """Find a central root and the least noisy paths to it.

    Args:
        snr: (listener, sender) signal-to-noise ratios.
        enough: The ratio beyond which a better link is not worth another hop.
    """
    listeners, senders = np.nonzero(snr)
    costs = csr_array((1 / snr[listeners, senders] + 1 / enough, (listeners, senders)), snr.shape)
    roots = np.argsort(-np.log1p(snr / enough).sum(axis=1), kind="stable")[:_ROOTS_TRIED]
    distances, parents = dijkstra(costs, indices=roots, return_predecessors=True)
    best = parents[distances.sum(axis=1).argmin()].astype(np.int64)
    order = np.flatnonzero(best < 0).tolist()
    for node in order:
        order += np.flatnonzero(best == node).tolist()
    return Tree(best, np.array(order))


def spreading_tree(snr: Floats, enough: float, root: int) -> Tree:
    """Pick few relays: each in turn reaches the most nodes that have not been told yet."""
    nodes, reaches = len(snr), snr >= enough
    parents, order, relays = np.full(nodes, -1), [root], np.zeros(nodes, dtype=bool)
    told = np.arange(nodes) == root
    untold_in_reach = reaches[~told].sum(axis=0)
    while not told.all():
        relay = int(np.argmax(untold_in_reach * told))
        new = np.flatnonzero(reaches[:, relay] & ~told)
        if not (told[relay] and new.size):  # Then take the best link that there is.
            row, column = np.divmod(snr[np.ix_(~told, told)].argmax(), told.sum())
            new, relay = np.flatnonzero(~told)[[row]], int(np.flatnonzero(told)[column])
        parents[new], told[new], relays[relay] = relay, True, True
        untold_in_reach -= reaches[new].sum(axis=0)
        order += new.tolist()
    # A node that passes nothing on can wait for whichever relay it hears best.
    parents[~relays] = (snr * relays)[~relays].argmax(axis=1)
    return Tree(parents, np.array(sorted(order, key=lambda node: not relays[node])))
