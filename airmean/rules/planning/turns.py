"""The plan of ``tdma``: the routes and the turns that leave the least expected error.

Every message is one number on a link of its own. Its error counts by the share of the nodes that
it speaks for, or that it reaches, and it gets rounds until one more would buy as little as
anywhere else. With fewer rounds than nodes, the mean is that of the nodes that get a turn.
"""

from dataclasses import dataclass

import numpy as np

from airmean.core.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Bools, Floats, Ints
from airmean.core.units import from_db
from airmean.rules.planning.digits import MOST_STAKE, STEPS_A_BIT, UNSENT_ERROR, DigitCodes
from airmean.rules.planning.routes import Tree, gathering_tree, spreading_tree
from airmean.rules.planning.tables import EVERYONE, Digit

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
            offsets = STEPS_A_BIT * np.log2(weights) + link_snr.argsort().argsort() / nodes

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
