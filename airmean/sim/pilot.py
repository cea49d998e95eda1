"""A short simulation that stands in for the forecast where that is not to be trusted.

It uses draws that no other simulation does, and a made-up room with the figures of ``BenchModel``.
"""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from airmean.core.bench_model import BenchModel
from airmean.core.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.room.model import RoomModel
from airmean.core.room.room import Room
from airmean.core.room.wifi import LEVEL_BAND_HZ
from airmean.core.types import Floats
from airmean.core.values import ValueRange
from airmean.sim.montecarlo import monte_carlo
from airmean.sim.surroundings import Surroundings

PILOT_SEED = 7_919_000_000_001  # Far from any seed that a user would choose.

_USUAL_REALIZATIONS, _FEWEST_REALIZATIONS = 192, 16
_USUAL_WORK, _MOST_WORK = 2e9, 2e10  # The engine's links x rounds x realizations; 2e9 is a second.
_NUMPY_WORK_A_LINK, _NUMPY_WORK_A_NODE = 300, 1e5  # The second is spent once for all realizations.
_CAPTURE_S = 2e-3


def pilot(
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
    surroundings = _surroundings(network, channel.bench) if channel.kind == "bench" else None
    if surroundings and channel.bench.movement_db:  # The room makes the sounding's error anew.
        channel = replace(channel, bench=_well_sounded(channel.bench))
    in_numpy = surroundings or starts.ndim > 2 or any(plan.weights == "live" for plan in plans)
    work, fixed_work = np.count_nonzero(network.gain) * float(plans[0].rounds), 0.0
    if in_numpy:
        work *= _NUMPY_WORK_A_LINK * len(plans)
        fixed_work = _NUMPY_WORK_A_NODE * network.size * plans[0].rounds * len(plans)
        starts = starts[: max(int(_USUAL_WORK / fixed_work), 1)]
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
            seed=PILOT_SEED + index,
            schedule_seed=schedule_seed,
            surroundings=surroundings,
        )
        for index, start in enumerate(starts)
    ]
    averages = np.mean([[curves.ce for curves in each] for each in by_start], axis=0)
    return dict(zip(plans, averages, strict=True))


def _surroundings(network: Network, bench: BenchModel) -> Surroundings | None:
    if not (bench.movement_db or bench.level_error_db or bench.burst_share):
        return None
    model = RoomModel(
        movement_db=bench.movement_db,
        movement_s=bench.movement_s,
        burst_share=min(bench.burst_share, 0.99),
        burst_dbm=bench.burst_dbm,
        step_error_db=bench.level_error_db,
        gain_drift_db=0.0,
    )
    room = Room(network, model, PILOT_SEED)
    # A sounding at another power than any plan's makes every node meet a new step error.
    return Surroundings(room, sounding_mw=1e-9, band_hz=LEVEL_BAND_HZ, capture_s=_CAPTURE_S)


def _well_sounded(bench: BenchModel) -> BenchModel:
    return msgspec.structs.replace(bench, gain_error=min(bench.gain_error, BenchModel().gain_error))
