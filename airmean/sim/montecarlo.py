"""Many realizations of several plans, reduced to curves."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.channel import Channel
from airmean.core.metrics import (
    MAX_TRAJECTORIES,
    Curves,
    consensus_error,
    curve_rounds,
    disagreement,
)
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Progress
from airmean.core.values import ValueRange
from airmean.sim.reference import draw_rounds, run_plan


def monte_carlo(
    plans: Sequence[Plan],
    network: Network,
    channel: Channel,
    values: ArrayLike,
    *,
    value_range: ValueRange,
    realizations: int = 100,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[Curves]:
    """Run each plan on the same draws of the channel, and average its errors."""
    from itertools import chain

    start = np.tile(value_range.to_state(values), (realizations, 1))
    found = []
    for plan in plans:
        kept = curve_rounds(plan.rounds)
        wanted = set(kept.tolist())
        draws = draw_rounds(channel, network.size, realizations, np.random.default_rng(seed))
        rows, path = [], []
        states = run_plan(plan, network.gain, channel, start, draws, seed=seed)
        for t, state in enumerate(chain([start], states)):
            if t in wanted:
                ce, rmse = consensus_error(state, start[0].mean()), disagreement(state)
                root = np.sqrt(max(realizations - 1, 1))
                rows.append((ce.mean(), ce.std() / root, rmse.mean(), rmse.std() / root))
                path.append(state[0].copy())
        a, b, c, d = np.array(rows).T
        trajectory = np.array(path)[:, :MAX_TRAJECTORIES]
        found.append(Curves(kept, a, b, c, d, trajectory, path[-1]).in_units(value_range))
        if progress:
            progress(len(found), len(plans))
    return found
