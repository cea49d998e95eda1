"""Decentralised learning: the nodes fit one model to data that never leaves them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.channel import Channel
from airmean.core.choices import MAX_SIZE
from airmean.core.consensus import combine, encode
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Floats
from airmean.errors import InputError

_MIXING = 0.4  # zeta, for weights whose largest row sums to 1.
_MIXING_ROUNDS = 30  # The powers are those that find a mean best in so few rounds.
# The correction also sums the air's errors, so it is as slow as still settles within the run.
_TIME_CONSTANTS, _FASTEST_CORRECTION = 15, 0.2


class Learner(Rule):
    """Minimise the sum of the nodes' losses, given the gradient of each node's own.

    With c the paper's pull toward the neighbours, a round is

        u <- u + kappa zeta c
        x <- clip(x + zeta c + u - learning_rate gradient(x))

    The correction u grows until it cancels the node's own gradient, so nodes with unlike data
    still agree. It takes no airtime. All steps taper to nothing over the last third of the run.

    Args:
        gradient: Called as ``gradient(weights, node)``; gives an array of the weights' shape. For
            a minibatch, draw from ``node.rng``.
        weights: The model that every node starts from, of any shape.
        learning_rate: The step down the gradient.
        bound: No weight passes ±bound. Give the experiment the range -bound to bound, and its
            ``final_values`` are the weights.
        score: Called as ``score(weights, node)``; gives a dict of figures to record and plot.

    Example:
        >>> def gradient(weights, node):  # Of half the squared distance to a point of its own.
        ...     return weights - [node.index, -1]
        >>> rule = airmean.Learner(gradient, np.zeros(2), learning_rate=0.1, bound=3)
        >>> experiment = airmean.load_experiment(
        ...     nodes=3, channel="bench", rounds=200, realizations=1, range=(-3, 3), rule=rule
        ... )
        >>> airmean.simulate(experiment).best.curves.final_values[0].round(1)
        array([ 1., -1.])
    """

    def __init__(
        self,
        gradient: Callable[[Floats, NodeView], ArrayLike],
        weights: ArrayLike,
        *,
        learning_rate: float = 0.1,
        bound: float = 1.0,
        score: Callable[[Floats, NodeView], Mapping[str, float]] | None = None,
    ) -> None:
        self.gradient, self.figures = gradient, score
        self.weights = np.array(weights, dtype=float)
        self.learning_rate, self.bound = float(learning_rate), float(bound)
        if not callable(gradient):
            raise InputError(f"gradient is {gradient!r:.60}; give a function of (weights, node)")
        for name, number in ("learning_rate", learning_rate), ("bound", bound):
            if not 0 < number < np.inf:
                raise InputError(f"{name} is {number:g}; give a number above 0")
        if not (self.weights.ndim and 1 <= self.weights.size <= MAX_SIZE):
            raise InputError(
                f"weights has the shape {self.weights.shape}; give an array of 1 to "
                f"{MAX_SIZE:,} numbers, such as np.zeros(650)"
            )
        if not (largest := np.abs(self.weights).max()) <= bound:
            raise InputError(f"weights reaches ±{largest:g}, past the bound of {bound:g}; raise it")

    def start(self, node: NodeView) -> State:
        """Begin at the given weights. The node's value plays no part."""
        return {"x": self.weights.ravel() / self.bound, "correction": np.zeros(self.weights.size)}

    def send(self, state: State, node: NodeView) -> Floats:
        """Send the model in the paper's code."""
        return encode(state["x"])

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Move toward the neighbours, and down the own gradient."""
        x = state["x"]
        mixing = node.zeta * combine(heard, x)
        kappa = min(_TIME_CONSTANTS / node.rounds, _FASTEST_CORRECTION)
        correction = state["correction"] + kappa * mixing
        slopes = np.reshape([self._slope(row, node) for row in x.reshape(-1, x.shape[-1])], x.shape)
        own = correction - self.learning_rate / self.bound * slopes
        x = x + mixing + _taper(node.round, node.rounds) * own
        return {"x": x.clip(-1, 1), "correction": correction}

    def score(self, state: State, node: NodeView) -> Mapping[str, float]:
        """Give the user's figures for this node's model."""
        return self.figures(self._model(state["x"]), node) if self.figures else {}

    def tune(self, network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
        """Mix fast throughout, since each gradient step drives the nodes apart again."""
        from airmean.planning.schemes import make_plan

        plan = make_plan(network, channel, rounds=min(rounds, _MIXING_ROUNDS), alpha_max=alpha_max)
        return replace(
            plan,
            gamma=plan.gamma / (plan.gamma * (network.gain @ plan.alpha)).max(),
            zeta=_MIXING * _taper(np.arange(1.0, rounds + 1), rounds),
            eta=np.zeros(rounds),
            method="fast mixing",
        )

    def _model(self, x: Floats) -> Floats:
        return (x * self.bound).reshape(self.weights.shape)

    def _slope(self, x: Floats, node: NodeView) -> Floats:
        slope = np.asarray(self.gradient(self._model(x), node), dtype=float)
        if slope.shape != self.weights.shape:
            raise ValueError(f"the gradient has the shape {slope.shape}, not {self.weights.shape}")
        if not np.isfinite(slope).all():
            raise ValueError("the gradient holds NaN or an infinity")
        return slope


def _taper(number: Floats | int, rounds: int) -> Floats:
    return np.asarray(np.minimum(1, 3 * (rounds - number + 1) / rounds))
