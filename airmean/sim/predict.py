"""The error that a plan will reach: by the forecast, or else by a trial simulation.

The forecast is a recursion for the moments, and always gives the error's causes. It is linear,
though, and the paper's schemes begin with steps so large that clipping decides where they go. For
such plans, and where one-way links hold live weights back, the size of the error comes from a trial
simulation. That uses draws which no other simulation does, and a made-up room with the figures of
``BenchModel``.
"""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from airmean.channel.bench import TimeVaryingChannel, room_model, sounding_looks
from airmean.channel.channel import Channel
from airmean.channel.room import LEVEL_BAND_HZ, Room
from airmean.channel.settings import BenchModel
from airmean.core.metrics import curve_rounds
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.planning.forecast import Moments, Prediction, diverges, failure, forecast, wide_range
from airmean.sim.montecarlo import monte_carlo

TRIAL_SEED = 7_919_000_000_001  # Far from any seed that a user would choose.

_USUAL_REALIZATIONS, _FEWEST_REALIZATIONS = 192, 16
_USUAL_WORK, _MOST_WORK = 2e9, 2e10  # The engine's links x rounds x realizations; 2e9 is a second.
_USUAL_PLANS = 4  # The paper's schemes. More plans than these share the same work.
_NUMPY_WORK_PER_LINK = 300  # In those units, for each round and realization.
_NUMPY_WORK_PER_NODE = 1e5  # For each round, and once for all realizations.
_CAPTURE_S = 2e-3  # About that of the usual waveform.
_SAMPLED_ENTRIES = 16  # Of a long vector.
_UNIFORM_STATES = 400  # In all the cases that stand for unknown values.


def trial_simulation(
    plans: Sequence[Plan], network: Network, channel: Channel, starts: Floats, schedule_seed: int
) -> dict[Plan, Floats]:
    """Simulate each plan's CE curve, unless even the fewest realizations would take long.

    Args:
        plans: All of one length.
        network: The gains.
        channel: The model.
        starts: (cases, nodes) or (cases, nodes, entries) the states to average over.
        schedule_seed: The experiment's own, since large steps make the schedule matter.
    """
    if not plans:
        return {}
    varying = _made_up_room(network, channel.bench) if channel.model.on_radios else None
    if varying and channel.bench.movement_db:  # The room makes the sounding's error anew.
        channel = replace(channel, bench=_well_sounded(channel.bench))
    in_numpy = varying or starts.ndim > 2 or any(plan.weights == "live" for plan in plans)
    work, fixed_work = np.count_nonzero(network.gain) * float(plans[0].rounds), 0.0
    if in_numpy:
        work *= _NUMPY_WORK_PER_LINK * len(plans)
        fixed_work = _NUMPY_WORK_PER_NODE * network.size * plans[0].rounds * len(plans)
        starts = starts[: max(int(_USUAL_WORK / fixed_work), 1)]
    else:
        work *= max(len(plans) / _USUAL_PLANS, 1)
    if work * _FEWEST_REALIZATIONS + fixed_work > _MOST_WORK:
        return {}
    most = _USUAL_REALIZATIONS // (4 if in_numpy else 1)
    realizations = int(np.clip(_USUAL_WORK / work, _FEWEST_REALIZATIONS, most))
    starts = starts[: realizations // _FEWEST_REALIZATIONS]
    by_start = [
        monte_carlo(
            plans,
            network,
            channel,
            start,
            value_range=ValueRange(-1, 1),
            realizations=realizations // len(starts),
            seed=TRIAL_SEED + index,
            schedule_seed=schedule_seed,
            surroundings=varying,
        )
        for index, start in enumerate(starts)
    ]
    averages = np.mean([[curves.ce for curves in each] for each in by_start], axis=0)
    return dict(zip(plans, averages, strict=True))


def _made_up_room(network: Network, bench: BenchModel) -> TimeVaryingChannel | None:
    if not (bench.movement_db or bench.level_error_db or bench.burst_share):
        return None
    room = Room(network, room_model(bench, LEVEL_BAND_HZ), TRIAL_SEED)
    return TimeVaryingChannel(
        room,
        bench.sounding_mw,
        LEVEL_BAND_HZ,
        _CAPTURE_S,
        sounding_looks(bench),
        level_error_db=bench.level_error_db,
    )


def _well_sounded(bench: BenchModel) -> BenchModel:
    return msgspec.structs.replace(bench, gain_error=min(bench.gain_error, BenchModel().gain_error))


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
    """Predict several plans of one length as ``predict`` does, with one trial for all."""
    plans = [plan.for_nodes(network.nodes) for plan in plans]
    network.require_connected()
    value_range = value_range or (ValueRange() if values is None else ValueRange.around(values))
    if values is None:
        starts = uniform_starts(network.size)
        initial, too_wide = float(starts.std(axis=1).mean()), None
    else:
        start = value_range.starting_states(values, network.nodes)
        shares = (value_range.half_widths / value_range.half_width) ** 2
        starts = (start if start.ndim == 1 else _typical_entries(start, shares))[None]
        initial = float(np.sqrt(np.mean(shares * start.var(axis=0))))
        too_wide = wide_range(value_range, start)
    with threadpool_limits(1):
        forecasts = {plan: forecast(plan, network.gain, channel, starts) for plan in plans}
    doubtful = [plan for plan in plans if not forecasts[plan].holds]
    simulated = trial_simulation(doubtful, network, channel, starts, seed)

    def prediction(plan: Plan, moments: Moments) -> Prediction:
        rounds, squares, curve = moments.rounds, moments.causes, moments.ce
        if plan in simulated:
            curve = np.interp(rounds, curve_rounds(plan.rounds), simulated[plan])
            if moments.linear:  # Then slower mixing is all that the forecast lacks.
                unmixed = squares["mixing"] + max(curve[-1] ** 2 - moments.ce[-1] ** 2, 0.0)
                squares = squares | {"mixing": unmixed}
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
            method="recursion" if moments.holds else "pilot" if plan in simulated else "rough",
        )

    return [prediction(plan, forecasts[plan]) for plan in plans]


def uniform_starts(nodes: int) -> Floats:
    """Give (cases, nodes) states that are uniform in the range: always the same ones."""
    cases = int(np.clip(_UNIFORM_STATES // nodes, 2, 32))
    return np.random.default_rng(TRIAL_SEED).uniform(-1, 1, (cases, nodes))


def _typical_entries(start: Floats, shares: Floats) -> Floats:
    """Choose a few columns of (nodes, size) states, each as often as its range counts in CE²."""
    size = start.shape[1]
    if size <= _SAMPLED_ENTRIES and np.ptp(shares) == 0:
        return start
    order = np.argsort(start.std(axis=0))
    reached = np.cumsum(np.broadcast_to(shares, size)[order])
    marks = (np.arange(_SAMPLED_ENTRIES) + 0.5) / _SAMPLED_ENTRIES * reached[-1]
    return start[:, order[np.searchsorted(reached, marks)]]
