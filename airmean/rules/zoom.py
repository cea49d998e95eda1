"""A code whose noise shrinks as the nodes agree, for channels on which the paper's does not."""

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.consensus import combine, encode
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State, table
from airmean.core.schedule import duty_cycle
from airmean.core.units import Floats

# The golden angle visits the circle more evenly than random phases would.
_PHASE_STEP = np.pi * (3 - np.sqrt(5))
_SOFTNESS = 0.3  # Keeps the quietest rounds from counting without bound.
# The means over a circle of cos² / (sin² + softness) and of cos² / (cos² + softness).
_SIGNED_SLOPE = np.sqrt(1 + 1 / _SOFTNESS) - 1
_SPLIT_SLOPE = 1 - np.sqrt(_SOFTNESS / (1 + _SOFTNESS))


class Zoom(Rule):
    """Find the mean on the ``selective`` channel, or with shared tones.

    There an energy errs by about its own size, however well the nodes agree. So once they are
    near each other, they send s = sin(k x + phi) in place of x. The phase phi advances alike at
    all nodes, and the scale k grows as they close in. Over a circle of phi the step has the mean
    zeta sum_m w_nm sin(k (x_m - x_n)) / k, and its noise falls as 1/k.

    The plan chooses between two codes. The *signed* one sends the power |s| on one subcarrier or
    the other, by the sign of s. It is the quieter, but a listener must know the sum of its weights,
    so it serves where the plan's ``weights`` hold. The *split* one shares the full power between
    the two, as the paper's code does. A listener then hears that sum in every round.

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
        """Send s in the plan's code."""
        x, (angle, scale) = state["x"], _angle(state["x"], node)
        if "weights" in node.tables:
            return np.maximum((np.sin(angle) if scale else x)[..., None] * [1, -1], 0)
        return (1 + np.sin(angle)[..., None] * [1, -1]) / 2 if scale else encode(x)

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Step by how far the neighbours lie from the own estimate."""
        step = _signed_step if "weights" in node.tables else _split_step
        return {"x": (state["x"] + step(state["x"], heard, node)).clip(-1, 1)}

    def tune(self, network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
        """Search the steps and the scale together."""
        from airmean.rules.zoom_plan import plan_zoom

        return plan_zoom(network, channel, rounds=rounds, alpha_max=alpha_max)


def _angle(x: Floats, node: NodeView) -> tuple[Floats, float]:
    """Give k x + phi, and k. While k is 0, the nodes send x itself."""
    scale = table(node, "scale")[node.round - 1]
    return scale * x + _PHASE_STEP * node.round, scale


def _signed_step(x: Floats, heard: Floats, node: NodeView) -> Floats:
    angle, scale = _angle(x, node)
    sent = np.sin(angle) if scale else x
    # Rounds with s near 0 count most: they are the steepest, and the quietest.
    to_x = np.cos(angle) / ((sent**2 + _SOFTNESS) * (_SIGNED_SLOPE * scale)) if scale else 1.0
    apart = heard[..., 0] - heard[..., 1] - _audible_weight(node) * sent
    return np.asarray(node.zeta * to_x * apart)


def _split_step(x: Floats, heard: Floats, node: NodeView) -> Floats:
    angle, scale = _angle(x, node)
    if not scale:
        return node.zeta * combine(heard, x)
    sent, slope = np.sin(angle), np.cos(angle)
    # Toward s = ±1 the noise falls faster than the slope, so those rounds count as well.
    to_x = slope / ((slope**2 + _SOFTNESS) * (_SPLIT_SLOPE * scale))
    apart = heard[..., 0] * (1 - sent) - heard[..., 1] * (1 + sent)
    return np.asarray(node.zeta * to_x * apart)


def _audible_weight(node: NodeView) -> float:
    """Sum the weights of the neighbours that this node hears in this round."""
    weights = table(node, "weights")[node.index]
    if node.halves is None:
        return float(weights.sum())
    return float(weights @ (node.halves != node.halves[node.index])) / duty_cycle(node.nodes)
