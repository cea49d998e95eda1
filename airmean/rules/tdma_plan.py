"""The plan of ``tdma``: the digits, routes and slots that leave the least expected error.

A number's *stake* is what its squared error costs, in rounds. Each digit leaves the digits after
it a stake that is smaller by its base squared, so one table over the stakes holds the best code
for every number.

Every message is one number on a link of its own. Its error counts by the share of the nodes that
it speaks for, or that it reaches, and it gets rounds until one more would buy as little as
anywhere else. With fewer rounds than nodes, the mean is that of the nodes that get a turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.special import betainc, stdtr

from airmean.channel.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats, Ints, from_db
from airmean.rules.tdma import EVERYONE, Digit

STEPS_PER_BIT = 2
"""Stakes are whole numbers of such steps: the stake s stands for 2^(s / STEPS_PER_BIT) rounds."""

MOST_STAKE = 70 * STEPS_PER_BIT
"""This asks for an error of about 1e-10, and keeps every digit within a float's precision."""

UNSENT_ERROR = 1 / 3
"""The squared error of a number in [-1, 1] that is not sent at all."""

# The last base is too fine to be told apart, so it amounts to sending the rest as it is.
_BASE_BITS = np.array([1, 2, 3, 4, 12])
_RADIO_ERROR = 2e-3  # Assumed of E_1 / (E_1 + E_2) on a bench, however often it is repeated.


class DigitCodes:
    """The codes of least cost, at each signal-to-noise ratio and each stake.

    Args:
        snr: (qualities,) the links' mean ratios on one subcarrier at full power.
        rounds: The most repeats of one digit.

    Attributes:
        rounds: (qualities, stakes) how long each code takes.
        error: (qualities, stakes) the mean squared error that it leaves.
    """

    def __init__(self, snr: Floats, channel: Channel, rounds: int) -> None:
        counts = np.unique(np.geomspace(1, rounds, 48).round().astype(np.int64))
        # Where the subcarriers fade apart, only which of them is in use can be trusted.
        bits = _BASE_BITS[:1] if channel.model.selective else _BASE_BITS
        errors = np.hstack([_digit_error(snr, 1 << each, counts, channel) for each in bits])
        self._bits, self._repeats = np.repeat(bits, len(counts)), np.tile(counts, len(bits))
        shape, rows = (len(snr), MOST_STAKE + 1), np.arange(len(snr))
        self._choice = np.full(shape, -1)
        self.rounds, self.error = np.zeros(shape, dtype=np.int64), np.full(shape, UNSENT_ERROR)
        for stake in range(1, MOST_STAKE + 1):
            rest, price = _left_after(stake, self._bits), 2 ** (stake / STEPS_PER_BIT)
            length = self._repeats + self.rounds[:, rest]
            error = errors + self.error[:, rest] / 4.0**self._bits
            cost = length + price * error
            best = cost.argmin(axis=1)
            worth = cost[rows, best] < price * UNSENT_ERROR
            self._choice[worth, stake] = best[worth]
            self.rounds[worth, stake] = length[rows, best][worth]
            self.error[worth, stake] = error[rows, best][worth]

    def digits(self, quality: int, stake: int) -> list[tuple[int, int]]:
        """Give each digit's base and repeats, from the most significant."""
        found = []
        while (choice := self._choice[quality, stake]) >= 0:
            found.append((1 << int(self._bits[choice]), int(self._repeats[choice])))
            stake = int(_left_after(stake, self._bits[choice]))
        return found


def _left_after(stake: int, bits: Ints) -> Ints:
    return np.asarray(np.maximum(stake - 2 * STEPS_PER_BIT * bits, 0))


def _digit_error(snr: Floats, base: int, repeats: Ints, channel: Channel) -> Floats:
    """Give (qualities, repeats) the squared error that misreading a leading digit causes."""
    snr = snr[:, None]
    if base == 2 and channel.model.fades:
        # Non-coherent binary FSK with diversity, in Rayleigh fading.
        return np.asarray(betainc(repeats, repeats, 1 / (2 + snr)))
    variance = (snr / 2 + 2 / 3) / (snr**2 * repeats)
    if not channel.model.fades:
        error = channel.model.energy_error
        variance = variance / error.noise_samples + error.jitter**2 / repeats
        variance += _RADIO_ERROR**2 * channel.model.on_radios
    # Over Rayleigh fading the ratio's error is Student's t. A bench is planned for the same heavy
    # tails, since a room may move.
    edges = np.unique(np.geomspace(1, base, 24).round()) - 1
    off = (edges[:-1] + edges[1:] + 1) / 2
    chance = 2 * stdtr(
        2 * repeats[:, None], (0.5 - off) / (base - 1) / np.sqrt(variance)[..., None]
    )
    return np.asarray(chance * (1 - off / base) @ np.diff(edges**2) * (2 / base) ** 2)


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


_QUALITIES = from_db(np.arange(-40.0, 82.0, 2.0))  # The signal-to-noise ratios that get codes.
_ENOUGH = from_db(np.arange(70.0, -20.0, -10.0))  # Each gives one choice of routes.
_MOST_STRETCH = 4


def plan_tdma(network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
    """Try routes from many short hops to a few long ones, and write out the best."""
    network.require_connected()
    noise_mw = np.maximum(channel.noise_power(network.size), 1e-40)
    snr = network.gain * alpha_max / noise_mw[:, None]
    codes = DigitCodes(_QUALITIES, channel, rounds)
    tried = (_Schedule.fit(snr, enough, codes, rounds) for enough in _ENOUGH)
    best = min(tried, key=_Schedule.error)
    turns = np.array(best.turns(rounds)).reshape(-1, len(Digit._fields))
    senders = np.repeat(turns[:, 1], np.diff(turns[:, 0], prepend=0).astype(int))
    alpha = np.full(network.size, alpha_max)
    return Plan(
        "tuned",
        network.nodes,
        alpha,
        1 / (network.gain @ alpha),
        np.zeros(rounds),
        np.zeros(rounds),
        "full power, in turns",
        tables={"turns": turns, "relays": best.down.parents.astype(float)},
        halves=senders[:, None] == np.arange(network.size) if len(turns) else None,
    )


@dataclass(frozen=True, eq=False)
class _Schedule:
    """Routes, with a code for each message.

    Attributes:
        qualities: (2, nodes) the row in ``codes`` of each node's message up, and of that down.
        stakes: (2, nodes) the column; 0 where there is no message.
    """

    up: Tree
    down: Tree
    codes: DigitCodes
    qualities: Ints
    stakes: Ints

    @staticmethod
    def fit(snr: Floats, enough: float, codes: DigitCodes, rounds: int) -> "_Schedule":
        """Find routes, then the highest stakes at which all messages fit in the rounds."""
        nodes, up = len(snr), gathering_tree(snr, enough)
        down = spreading_tree(snr, enough, int(up.order[0]))
        link_snr, weights = np.full((2, nodes), np.inf), np.zeros((2, nodes))
        children, listeners = up.order[1:], down.order[1:]
        link_snr[0, children] = snr[up.parents[children], children]
        weights[0, children] = (up.totals(np.ones(nodes))[children] / nodes) ** 2
        relays = down.parents[listeners]
        np.minimum.at(link_snr[1], relays, snr[listeners, relays])
        np.add.at(weights[1], relays, down.totals(np.ones(nodes))[listeners] / nodes)
        qualities = np.maximum(_QUALITIES.searchsorted(link_snr, side="right") - 1, 0)
        with np.errstate(divide="ignore"):
            # Like messages would all grow at once, and leave many rounds unused. So stagger them.
            offsets = STEPS_PER_BIT * np.log2(weights) + link_snr.argsort().argsort() / nodes

        def stakes_at(level: float) -> Ints:
            return np.asarray(np.floor(level + offsets).clip(0, MOST_STAKE).astype(np.int64))

        low, high = -1.0, float(MOST_STAKE)
        for _ in range(24):
            middle = (low + high) / 2
            fits = codes.rounds[qualities, stakes_at(middle)].sum() <= rounds
            low, high = (middle, high) if fits else (low, middle)
        return _Schedule(up, down, codes, qualities, stakes_at(low))

    def error(self) -> float:
        """Give the expected CE² at the end, for values that are uniform in the range."""
        up_error, down_error = self.codes.error[self.qualities, self.stakes]
        counted, nodes = self._counted(), len(up_error)
        counts, children = self.up.totals(counted.astype(float)), self.up.order[1:]
        at_root = (counts[children] / counted.sum()) ** 2 @ up_error[children]
        at_root += UNSENT_ERROR * (1 / counted.sum() - 1 / nodes)
        errors = np.full(nodes, at_root)
        for node in self.down.order[1:]:
            relay = self.down.parents[node]
            errors[node] = min(errors[relay] + down_error[relay], UNSENT_ERROR)
        return float(errors.mean())

    def turns(self, rounds: int) -> list[Digit]:
        """List the turns: up from the leaves, then down from the root."""
        counted, messages = self._counted(), []
        counts = np.ones(len(counted))
        for node in self.up.order[:0:-1]:
            if counted[node]:
                parent = self.up.parents[node]
                counts[parent] += counts[node]
                messages.append((0, node, parent, counts[node] / counts[parent]))
        messages += [(1, node, EVERYONE, 1.0) for node in self.down.order]
        needed = self.codes.rounds[self.qualities, self.stakes].sum()
        # Rounds that the finest codes leave over guard against what the model does not know.
        stretch = min(rounds // max(needed, 1), _MOST_STRETCH)
        turns, last_round = [], 0
        for way, sender, listener, blend in messages:
            digits = self.codes.digits(self.qualities[way, sender], self.stakes[way, sender])
            cells = 1
            for place, (base, repeats) in enumerate(digits, 1):
                last_round, cells = last_round + stretch * repeats, cells * base
                share = blend if place == len(digits) else 0.0
                turns.append(Digit(last_round, sender, listener, base, cells, share))
        return turns

    def _counted(self) -> Bools:
        """Give (nodes,) True for those whose values reach the root."""
        counted = self.codes.rounds[self.qualities[0], self.stakes[0]] > 0
        counted[self.up.order[0]] = True
        for node in self.up.order[1:]:
            counted[node] &= counted[self.up.parents[node]]
        return np.asarray(counted)
