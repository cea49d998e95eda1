"""Following the mean of readings that change."""

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.choices import CHANGE_RATE
from airmean.core.consensus import combine, encode
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Floats


class Track(Rule):
    """Follow the mean of the moment, with steps that stay constant.

    A node's estimate is its reading plus an offset z, and a round is

        z <- z + zeta c - eta z

    Balanced weights keep the offsets' sum at zero, so the estimates' mean is the readings' mean,
    however they move. The leak eta forgets what noise and imbalance have added to that sum.

    Attributes:
        change_rate: How far a reading may move in a second, as a share of the range. Only the
            plan depends on it.

    Example:
        >>> keys = {"nodes": 4, "channel": "bench", "noise_dbm": -110, "rounds": 100}
        >>> results = airmean.simulate(airmean.load_experiment(rule="track", **keys))
        >>> results.best.curves.final_ce < 0.1 * results.initial_ce
        True
    """

    finds_mean = True
    change_rate = CHANGE_RATE

    def start(self, node: NodeView) -> State:
        """Begin at the node's own reading."""
        return {"x": node.value, "offset": np.zeros_like(node.value)}

    def send(self, state: State, node: NodeView) -> Floats:
        """Split the power by the estimate, which already holds this round's reading."""
        return encode((node.value + _offset(state, node)).clip(-1, 1))

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Move the offset toward the neighbours. It is never clipped, since its sum must hold."""
        offset = _offset(state, node)
        sent = (node.value + offset).clip(-1, 1)
        offset = (1 - node.eta) * offset + node.zeta * combine(heard, sent)
        return {"x": (node.value + offset).clip(-1, 1), "offset": offset}

    def tune(self, network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
        """Choose the powers and the two steps for the least steady error."""
        from airmean.rules.track_plan import plan_track

        rate = self.change_rate
        return plan_track(network, channel, rounds=rounds, alpha_max=alpha_max, change_rate=rate)


def _offset(state: State, node: NodeView) -> Floats:
    """Start afresh with each new plan: a node that has left took its part of the sum along."""
    return np.zeros_like(state["offset"]) if node.round == 1 else state["offset"]
