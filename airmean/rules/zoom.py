"""A code whose noise shrinks as the nodes agree, for channels on which the paper's does not."""

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State
from airmean.core.schedule import duty_cycle
from airmean.core.units import Floats
from airmean.rules.tables import table

# The golden angle visits the circle more evenly than random phases would.
_TURN = np.pi * (3 - np.sqrt(5))
_SOFTNESS = 0.3
_MEAN_SLOPE = np.sqrt(1 + 1 / _SOFTNESS) - 1  # Of cos² u / (sin² u + softness) over a turn.


class Zoom(Rule):
    """Find the mean on the ``selective`` channel, or with shared tones.

    There an energy errs by about its own size, so the rule sends little: a number s goes on the
    first subcarrier if it is positive, and on the second if not. While the nodes are far apart,
    s is x. Then s = sin(k x + phi), with a phase phi that turns alike at all nodes and a scale k
    that grows as they close in. Over a turn, the step has the mean
    zeta sum_m w_nm sin(k (x_m - x_n)) / k, and its noise falls as 1/k.

    Example:
        >>> experiment = airmean.load_experiment(
        ...     nodes=4, channel="selective", rounds=500, realizations=20, rule="zoom"
        ... )
        >>> results = airmean.simulate(experiment)
        >>> results.best.curves.final_ce < 0.15 * results.initial_ce
        True
    """

    finds_mean = True

    def start(self, node: NodeView) -> State:
        """Begin at the node's own value."""
        return {"x": node.value}

    def send(self, state: State, node: NodeView) -> Floats:
        """Choose the subcarrier by the sign of s, and the power by its size."""
        signed, _ = _code(state["x"], node)
        return np.maximum(signed[..., None] * [1, -1], 0)

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Step by how far the neighbours' s lies from the own."""
        signed, to_distance = _code(state["x"], node)
        apart = heard[..., 0] - heard[..., 1] - _audible_weight(node) * signed
        return {"x": (state["x"] + node.zeta * to_distance * apart).clip(-1, 1)}

    def tune(self, network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
        """Search the steps and the scale together."""
        from airmean.rules.zoom_plan import plan_zoom

        return plan_zoom(network, channel, rounds=rounds, alpha_max=alpha_max)


def _code(x: Floats, node: NodeView) -> tuple[Floats, Floats | float]:
    """Give s, and the factor that turns a difference in s into one in x."""
    scale = table(node, "scale")[node.round - 1]
    if not scale:
        return x, 1.0
    angle = scale * x + _TURN * node.round
    signed = np.sin(angle)
    # Rounds with s near 0 count most: they are the steepest, and the quietest.
    return signed, np.cos(angle) / ((signed**2 + _SOFTNESS) * (_MEAN_SLOPE * scale))


def _audible_weight(node: NodeView) -> float:
    """Sum the weights of the neighbours that this node hears in this round."""
    weights = table(node, "weights")[node.index]
    if node.halves is None:
        return float(weights.sum())
    return float(weights @ (node.halves != node.halves[node.index])) / duty_cycle(node.nodes)
