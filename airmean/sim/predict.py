"""The error that a plan will reach.

The recursion for the moments gives it, and always gives its causes. It is linear, though, and the
paper's schemes begin with steps so large that clipping decides where they go. For such plans the
size of the error comes from a pilot simulation.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from airmean.core.channel import Channel
from airmean.core.forecast.advice import diverges, failure, wide_range
from airmean.core.forecast.moments import Moments, forecast
from airmean.core.forecast.prediction import Prediction
from airmean.core.metrics import curve_rounds
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.core.values import ValueRange
from airmean.sim.pilot import PILOT_SEED, pilot

_SAMPLED_ENTRIES = 16


def predict(
    plan: Plan,
    network: Network,
    channel: Channel,
    *,
    value_range: ValueRange | None = None,
    values: ArrayLike | None = None,
    seed: int = 0,
) -> Prediction:
    """Predict the CE of the rule ``mean`` under any plan, and say what limits it.

    Args:
        plan: Its nodes must be the network's. On a bench, its ``weights`` count.
        network: The gains.
        channel: Fading, duplexing and noise; on a bench, also the tones and the room.
        value_range: The bounds on the values. Default: just around them, else -250 to 250.
        values: (nodes,) or (nodes, size) where the nodes start. Default: an average over values
            that are uniform in the range.
        seed: The experiment's. It fixes the half-duplex schedule, on which large steps depend.

    Returns:
        The expected CE at the end and on the way, its causes, and any warning.

    Example:
        >>> network, channel = airmean.random_network(3), airmean.Channel()
        >>> plan = airmean.make_plan(network, channel, rounds=1000)
        >>> prediction = airmean.predict(plan, network, channel, values=[20, 22, 27])
        >>> prediction.ce < 0.05 * prediction.initial_ce
        True
    """
    (prediction,) = predict_all(
        [plan], network, channel, value_range=value_range, values=values, seed=seed
    )
    return prediction


def predict_all(
    plans: Sequence[Plan],
    network: Network,
    channel: Channel,
    *,
    value_range: ValueRange | None = None,
    values: ArrayLike | None = None,
    seed: int = 0,
) -> list[Prediction]:
    """Predict several plans of one length as ``predict`` does, with one pilot for all."""
    plans = [plan.for_nodes(network.nodes) for plan in plans]
    network.require_connected()
    value_range = value_range or (ValueRange() if values is None else ValueRange.around(values))
    if values is None:
        draws = int(np.clip(400 // network.size, 2, 32))
        starts = np.random.default_rng(PILOT_SEED).uniform(-1, 1, (draws, network.size))
        initial, too_wide = float(starts.std(axis=1).mean()), None
    else:
        start = value_range.starting_states(values, network.nodes)
        shares = (value_range.half_widths / value_range.half_width) ** 2
        starts = (start if start.ndim == 1 else _typical_entries(start, shares))[None]
        initial = float(np.sqrt(np.mean(shares * start.var(axis=0))))
        too_wide = wide_range(value_range, start)
    with threadpool_limits(1):
        forecasts = {plan: forecast(plan, network.gain, channel, starts) for plan in plans}
    nonlinear = [plan for plan in plans if not forecasts[plan].linear]
    piloted = pilot(nonlinear, network, channel, starts, seed)

    def prediction(plan: Plan, moments: Moments) -> Prediction:
        rounds, squares, curve = moments.rounds, moments.causes, moments.ce
        if plan in piloted:
            curve = np.interp(rounds, curve_rounds(plan.rounds), piloted[plan])
        curve = np.append(initial, curve[1:]) * value_range.half_width
        total, cause = sum(squares.values()) or 1.0, max(squares, key=squares.__getitem__)
        warnings = failure(plan, channel, rounds, curve, cause), too_wide
        return Prediction(
            ce=float(curve[-1]),
            initial_ce=float(curve[0]),
            limits={key: float(curve[-1] * np.sqrt(part / total)) for key, part in squares.items()},
            rounds=rounds,
            curve=curve,
            diverges=diverges(rounds, curve),
            warning=". Also, ".join(filter(None, warnings)) or None,
            method="recursion" if moments.linear else "pilot" if plan in piloted else "rough",
        )

    return [prediction(plan, forecasts[plan]) for plan in plans]


def _typical_entries(start: Floats, shares: Floats) -> Floats:
    """Choose a few columns of (nodes, size) states, each as often as its range counts in CE²."""
    size = start.shape[1]
    if size <= _SAMPLED_ENTRIES and np.ptp(shares) == 0:
        return start
    order = np.argsort(start.std(axis=0))
    reached = np.cumsum(np.broadcast_to(shares, size)[order])
    marks = (np.arange(_SAMPLED_ENTRIES) + 0.5) / _SAMPLED_ENTRIES * reached[-1]
    return start[:, order[np.searchsorted(reached, marks)]]
