"""The error that a plan will reach.

The recursion for the moments gives it, and always gives its causes. It is linear, though, and the
paper's schemes begin with steps so large that clipping decides where they go. For such plans the
size of the error comes from a short simulation, on draws that no other simulation uses.
"""

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from airmean.core.channel import Channel
from airmean.core.forecast.advice import diverges, warning
from airmean.core.forecast.moments import Forecaster
from airmean.core.forecast.prediction import Prediction
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Floats, Ints
from airmean.core.values import ValueRange

_PILOT_SEED = 0x5EED_0F_F0_CA57
_PILOT_REALIZATIONS = 256
_FEWEST_REALIZATIONS = 16
_PILOT_WORK = 2e9  # Links x rounds x realizations: about a second.


def predict(
    plan: Plan,
    network: Network,
    channel: Channel,
    *,
    value_range: ValueRange | None = None,
    values: ArrayLike | None = None,
) -> Prediction:
    """Predict the CE of any plan, and say what limits it.

    Args:
        plan: Its nodes must be the network's.
        network: The gains.
        channel: Fading, duplexing and noise.
        value_range: The bounds on the values. Default: just around them, else -250 to 250.
        values: (nodes,) where the nodes start. Default: an average over uniform values.
    """
    plan = plan.for_nodes(network.nodes)
    value_range = value_range or (ValueRange() if values is None else ValueRange.around(values))
    if values is None:
        draws = int(np.clip(400 // network.size, 2, 32))
        starts = np.random.default_rng(_PILOT_SEED).uniform(-1, 1, (draws, network.size))
    else:
        starts = value_range.starting_states(values, network.nodes)[None]
    with threadpool_limits(1):
        forecaster = Forecaster(plan, network.gain, channel)
        found = [forecaster.forecast(start) for start in starts]

    rounds = found[0].rounds
    curve = np.mean([each.ce for each in found], axis=0)
    if not all(each.linear for each in found):
        piloted = _pilot(plan, network, channel, starts, rounds)
        curve = curve if piloted is None else piloted
    curve[0] = starts.std(axis=1).mean()
    curve *= value_range.half_width

    squares = {cause: sum(each.causes[cause] for each in found) for cause in found[0].causes}
    total = sum(squares.values()) or 1.0
    limits = {cause: float(curve[-1] * np.sqrt(part / total)) for cause, part in squares.items()}
    return Prediction(
        ce=float(curve[-1]),
        initial_ce=float(curve[0]),
        limits=limits,
        rounds=rounds,
        curve=curve,
        diverges=diverges(rounds, curve),
        warning=warning(plan.name, rounds, curve, max(squares, key=squares.__getitem__)),
    )


def _pilot(
    plan: Plan, network: Network, channel: Channel, starts: Floats, rounds: Ints
) -> Floats | None:
    """Simulate CE at these rounds, unless that would take long."""
    from airmean.sim.montecarlo import monte_carlo

    affordable = int(_PILOT_WORK / (np.count_nonzero(network.gain) * plan.rounds))
    if affordable < _FEWEST_REALIZATIONS:
        return None
    realizations = min(affordable, _PILOT_REALIZATIONS)
    starts = starts[: realizations // _FEWEST_REALIZATIONS]
    curves = [
        monte_carlo(
            [plan],
            network,
            channel,
            start,
            value_range=ValueRange(-1, 1),
            realizations=realizations // len(starts),
            seed=_PILOT_SEED + index,
        )[0]
        for index, start in enumerate(starts)
    ]
    return np.asarray(np.mean([np.interp(rounds, each.rounds, each.ce) for each in curves], axis=0))
