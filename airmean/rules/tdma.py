"""The orthogonal baseline: one node sends at a time."""

from typing import NamedTuple

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State, table
from airmean.core.units import Floats

EVERYONE = -1
"""As a turn's listener: all nodes whose relay is the sender."""


class Digit(NamedTuple):
    """A row of the table ``turns`` of ``tdma``: one digit, repeated over some rounds.

    Attributes:
        base: The number of values that the digit can take.
        cells: Into how many parts this digit and those before it divide the range.
        blend: With a number's last digit, how far the listener moves toward that number. Else 0.
    """

    last_round: float
    sender: float
    listener: float
    base: float
    cells: float
    blend: float


class Tdma(Rule):
    """Find the mean by taking turns, on the same two subcarriers and under the same power cap.

    Partial means climb a tree to its root, and relays spread the result from there. A lone
    sender's E_1 / (E_1 + E_2) does not depend on the link's gain, so it carries one digit of a
    number. The plan gives each digit its base and its repeats. No node has the mean before the
    result reaches it, near the end of the run.

    Example:
        >>> results = airmean.simulate(airmean.load_experiment(nodes=6, rounds=120, rule="tdma"))
        >>> results.best.curves.final_ce < 0.001 * results.initial_ce
        True
    """

    finds_mean = True

    def start(self, node: NodeView) -> State:
        """Begin at the node's own value, with nothing heard."""
        size = len(node.value)
        return {"x": node.value, "energy": np.zeros((size, 2)), "digits": np.zeros(size)}

    def send(self, state: State, node: NodeView) -> Floats:
        """In the node's own turn, split the power by one digit of the estimate."""
        turn = _turn(node)
        if turn is None or turn.sender != node.index:
            return np.zeros((len(node.value), 2))
        x = node.value if node.round == 1 else state["x"]
        cell = np.minimum(np.floor((x + 1) / 2 * turn.cells), turn.cells - 1)
        first = cell % turn.base / (turn.base - 1)
        return np.stack([first, 1 - first], axis=-1)

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Add up the repeats of a digit, then the digits of a number, and blend that number in."""
        if node.round == 1:  # A new plan, after a node was lost, has no use for half a sum.
            state = {
                key: np.broadcast_to(first, state[key].shape)
                for key, first in self.start(node).items()
            }
        turn = _turn(node)
        if turn is None or not _is_listener(turn, node):
            return state
        energy = state["energy"] + heard
        if node.round < turn.last_round:
            return {**state, "energy": energy}
        digits = state["digits"] * turn.base + _decode(energy, turn.base)
        if not turn.blend:
            return {**state, "energy": np.zeros_like(energy), "digits": digits}
        told = (2 * digits + 1) / turn.cells - 1
        x = state["x"] + turn.blend * (told - state["x"])
        return {"x": x, "energy": np.zeros_like(energy), "digits": np.zeros_like(digits)}

    def tune(self, network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
        """Choose the routes, and share out the rounds among them."""
        from airmean.rules.tdma_plan import plan_tdma

        return plan_tdma(network, channel, rounds=rounds, alpha_max=alpha_max)


def _turn(node: NodeView) -> Digit | None:
    """Give the turn under way, or None once all have been taken."""
    turns = table(node, "turns")
    row = turns[:, 0].searchsorted(node.round)
    return Digit(*turns[row].tolist()) if row < len(turns) else None


def _is_listener(turn: Digit, node: NodeView) -> bool:
    if turn.listener == EVERYONE:
        return bool(table(node, "relays")[node.index] == turn.sender)
    return turn.listener == node.index


def _decode(energy: Floats, base: float) -> Floats:
    first, second = energy[..., 0], energy[..., 1]
    # Less the noise, the total may be negative. The stronger subcarrier then decides.
    total = np.maximum(first + second, np.abs(first - second)) + np.finfo(float).tiny
    return np.asarray(np.round((1 + (first - second) / total) / 2 * (base - 1)))
