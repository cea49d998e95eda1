"""Decentralised learning: the nodes fit one model to data that never leaves them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.channel import Channel
from airmean.core.agent import CallbackError
from airmean.core.choices import MAX_SIZE
from airmean.core.consensus import combine, encode
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Floats
from airmean.errors import InputError, name_list
from airmean.system.tracebacks import returned_at

_MIXING = 0.4  # zeta, for weights whose largest row sums to 1.
_MIXING_ROUNDS = 30  # The powers are those that find a mean best in so few rounds.
# The correction also sums the air's errors, so it is as slow as still settles within the run.
_TIME_CONSTANTS, _FASTEST_CORRECTION = 15, 0.2

_Result = TypeVar("_Result")


class Learner(Rule):
    """Minimise the sum of the nodes' losses, given the gradient of each node's own.

    With c the paper's pull toward the neighbours, a round is

        u <- u + kappa zeta c
        x <- clip(x + zeta c + u - learning_rate gradient(x))

    The correction u grows until it cancels the node's own gradient, so nodes with unlike data
    still agree. It takes no airtime. All steps taper to nothing over the last third of the run.

    Args:
        gradient: Called as ``gradient(weights, node)``; gives the same structure as the weights.
            For a minibatch, draw from ``node.rng``.
        weights: The model that every node starts from: an array, or lists, tuples and dicts of
            arrays of any shapes. Your functions get the model in the same structure.
        learning_rate: The step down the gradient.
        bound: No weight passes ±bound. That is the experiment's range too, so a row of its
            ``final_values`` holds a node's weights, which ``unflatten`` puts back in shape.
        score: Called as ``score(weights, node)``; gives a dict of figures to record and plot.

    Example:
        >>> def gradient(weights, node):  # Of half the squared distance to a point of its own.
        ...     return weights - [node.index, -1]
        >>> rule = airmean.Learner(gradient, np.zeros(2), learning_rate=0.1, bound=3)
        >>> experiment = airmean.load_experiment(
        ...     nodes=3, channel="bench", rounds=200, realizations=1, rule=rule
        ... )
        >>> airmean.simulate(experiment).best.curves.final_values[0].round(1)
        array([ 1., -1.])
    """

    def __init__(
        self,
        gradient: Callable[[Any, NodeView], Any],
        weights: Any,
        *,
        learning_rate: float = 0.1,
        bound: float = 1.0,
        score: Callable[[Any, NodeView], Mapping[str, float]] | None = None,
    ) -> None:
        self.gradient, self.figures = gradient, score
        try:
            model = self._first_model = _map(_numbers, weights)
        except (TypeError, ValueError) as error:
            raise InputError(f"weights is no array, nor a list or dict of them: {error}") from None
        self.weights = _flattened(model, model)
        with suppress(TypeError, ValueError):  # One array keeps its shape, and like ones stack.
            self.weights = np.array(model, dtype=float)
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
        rows = x.reshape(-1, x.shape[-1])
        slopes = np.reshape([self._on_model(self._slope, row, node) for row in rows], x.shape)
        own = correction - self.learning_rate / self.bound * slopes
        x = x + mixing + _taper(node.round, node.rounds) * own
        return {"x": x.clip(-1, 1), "correction": correction}

    def score(self, state: State, node: NodeView) -> Mapping[str, float]:
        """Give the user's figures for this node's model."""
        return self._on_model(self.figures, state["x"], node) if self.figures else {}

    def unflatten(self, values: ArrayLike) -> Any:
        """Put one node's row of ``final_values`` back into the structure of the weights."""
        return self._unflattened(np.ravel(values))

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

    def _unflattened(self, flat: Floats) -> Any:
        model = self._first_model
        if not _is_nested(model):
            return flat.reshape(self.weights.shape)
        ends = np.cumsum([layer.size for layer in _leaves(model, model)])
        pieces = iter(np.split(flat, ends[:-1]))
        return _map(lambda layer: next(pieces).reshape(layer.shape), model)

    def _on_model(
        self, function: Callable[[Any, NodeView], _Result], x: Floats, node: NodeView
    ) -> _Result:
        """Call a function on the model. It may take a list of like arrays for one array."""
        try:
            return function(self._unflattened(x * self.bound), node)
        except Exception:
            if _is_nested(self._first_model) and self.weights.ndim > 1:
                with suppress(Exception):
                    return function((x * self.bound).reshape(self.weights.shape), replace(node))
            raise

    def _slope(self, model: Any, node: NodeView) -> Floats:
        given = self.gradient(model, node)
        try:
            slope = _flattened(given, model)
            if not np.isfinite(slope).all():
                raise ValueError(f"it holds {'NaN' if np.isnan(slope).any() else 'an infinity'}")
        except (TypeError, ValueError) as error:
            name = getattr(getattr(self.gradient, "func", self.gradient), "__name__", "gradient")
            line = returned_at(self.gradient, model, replace(node))
            raise CallbackError(f"cannot use the gradient from {name}: {error}", line) from None
        return slope


def _is_nested(model: object) -> bool:
    """Tell a structure of arrays from one array, which may be written as lists of numbers."""
    if isinstance(model, list | tuple):
        return any(getattr(item, "ndim", 0) or _is_nested(item) for item in model)
    return isinstance(model, Mapping)


def _numbers(layer: Any) -> Floats:
    """Copy an array, or a tensor that tracks its gradient."""
    return np.array(np.asarray(layer.detach() if hasattr(layer, "detach") else layer), dtype=float)


def _map(function: Callable[[Any], Floats], model: Any) -> Any:
    """Apply a function to each array of a model, and keep the structure."""
    if not _is_nested(model):
        return function(model)
    if isinstance(model, Mapping):
        return {key: _map(function, item) for key, item in model.items()}
    items = [_map(function, item) for item in model]
    return model._make(items) if hasattr(model, "_make") else type(model)(items)


def _leaves(given: Any, model: Any, path: str = "") -> Iterator[Floats]:
    """Give the arrays of something that must have a model's structure, in the model's order."""
    where = f"its part {path}" if path else "it"
    if isinstance(model, np.ndarray):
        if (layer := _numbers(given)).shape != model.shape:
            raise ValueError(f"{where} has the shape {layer.shape}, not {model.shape}")
        yield layer
    elif isinstance(model, Mapping):
        if not isinstance(given, Mapping) or given.keys() != model.keys():
            raise ValueError(f"{where} must be a dict with the keys {name_list(map(str, model))}")
        for key, item in model.items():
            yield from _leaves(given[key], item, f"{path}[{key!r}]")
    else:
        if isinstance(given, Mapping) or not hasattr(given, "__len__") or len(given) != len(model):
            raise ValueError(f"{where} must be a list of {len(model)} parts")
        for index, item in enumerate(model):
            yield from _leaves(given[index], item, f"{path}[{index}]")


def _flattened(given: Any, model: Any) -> Floats:
    return np.concatenate([np.empty(0), *(layer.ravel() for layer in _leaves(given, model))])


def _taper(number: Floats | int, rounds: int) -> Floats:
    return np.asarray(np.minimum(1, 3 * (rounds - number + 1) / rounds))
