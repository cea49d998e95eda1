"""The error that a plan will reach.

The recursion for the moments gives it, and always gives its causes. It is linear, though, and the
paper's schemes begin with steps so large that clipping decides where they go. For such plans the
size of the error comes from a short simulation, on draws that no other simulation uses.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from airmean.core.channel import Channel
from airmean.core.forecast.advice import diverges, warning
from airmean.core.forecast.moments import Moments, forecast
from airmean.core.forecast.prediction import Prediction
from airmean.core.metrics import curve_rounds
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.core.values import ValueRange
from airmean.sim.montecarlo import monte_carlo

_PILOT_SEED = 7_919_000_000_001  # Far from any seed that a user would choose.
_USUAL_REALIZATIONS, _FEWEST_REALIZATIONS = 192, 16
_USUAL_WORK, _MOST_WORK = 2e9, 2e10  # Links x rounds x realizations; 2e9 takes about a second.


def predict(
    plan: Plan,
    network: Network,
    channel: Channel,
    *,
    value_range: ValueRange | None = None,
    values: ArrayLike | None = None,
    seed: int = 0,
) -> Prediction:
    """Predict the CE of any plan, and say what limits it.

    Args:
        plan: Its nodes must be the network's.
        network: The gains.
        channel: Fading, duplexing and noise.
        value_range: The bounds on the values. Default: just around them, else -250 to 250.
        values: (nodes,) where the nodes start. Default: an average over uniform values.
        seed: The experiment's. It fixes the half-duplex schedule, on which large steps depend.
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
        starts = np.random.default_rng(_PILOT_SEED).uniform(-1, 1, (draws, network.size))
    else:
        starts = value_range.starting_states(values, network.nodes)[None]
    with threadpool_limits(1):
        forecasts = {plan: forecast(plan, network.gain, channel, starts) for plan in plans}
    nonlinear = [plan for plan in plans if not forecasts[plan].linear]
    piloted = _pilot(nonlinear, network, channel, starts, seed)
    return [
        _prediction(plan.name, forecasts[plan], piloted.get(plan), value_range.half_width)
        for plan in plans
    ]


def _prediction(name: str, moments: Moments, pilot: Floats | None, unit: float) -> Prediction:
    rounds, squares = moments.rounds, moments.causes
    curve = moments.ce if pilot is None else np.interp(rounds, curve_rounds(rounds[-1]), pilot)
    curve = curve * unit
    total = sum(squares.values()) or 1.0
    return Prediction(
        ce=float(curve[-1]),
        initial_ce=float(curve[0]),
        limits={cause: float(curve[-1] * np.sqrt(part / total)) for cause, part in squares.items()},
        rounds=rounds,
        curve=curve,
        diverges=diverges(rounds, curve),
        warning=warning(name, rounds, curve, max(squares, key=squares.__getitem__)),
        method="recursion" if moments.linear else "rough" if pilot is None else "pilot",
    )


def _pilot(
    plans: list[Plan], network: Network, channel: Channel, starts: Floats, schedule_seed: int
) -> dict[Plan, Floats]:
    """Simulate each plan's CE curve, unless even the fewest realizations would take long."""
    if not plans:
        return {}
    work = np.count_nonzero(network.gain) * plans[0].rounds
    if work * _FEWEST_REALIZATIONS > _MOST_WORK:
        return {}
    realizations = int(np.clip(_USUAL_WORK / work, _FEWEST_REALIZATIONS, _USUAL_REALIZATIONS))
    starts = starts[: realizations // _FEWEST_REALIZATIONS]
    by_start = [
        monte_carlo(
            plans,
            network,
            channel,
            start,
            value_range=ValueRange(-1, 1),
            realizations=realizations // len(starts),
            seed=_PILOT_SEED + index,
            schedule_seed=schedule_seed,
        )
        for index, start in enumerate(starts)
    ]
    averages = np.mean([[curves.ce for curves in each] for each in by_start], axis=0)
    return dict(zip(plans, averages, strict=True))
