"""Many realizations of several plans, reduced to curves."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.channel import Channel
from airmean.core.choices import MAX_REALIZATIONS
from airmean.core.metrics import Curves, curve_rounds
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Floats, Progress
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.system.cores import usable_cores


def monte_carlo(
    plans: Sequence[Plan],
    network: Network,
    channel: Channel,
    values: ArrayLike,
    *,
    value_range: ValueRange,
    realizations: int = 100,
    seed: int = 0,
    schedule_seed: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Curves]:
    """Run each plan on the same draws of the channel, and average its errors.

    A plan's result depends neither on the plans beside it nor on the threads, and more
    realizations only add to those that fewer would have run.

    Args:
        plans: Plans for this network, all of one length.
        network: The gains.
        channel: The model of fading, duplexing and noise.
        values: (nodes,) the starting values of every realization.
        value_range: The bounds that the nodes know.
        realizations: How many times to run each plan.
        seed: Seed of the draws.
        schedule_seed: Seed of the half-duplex schedule, which all realizations share, as they
            would on radios. Default: ``seed``.
        threads: By default NUMBA_NUM_THREADS, or else every core that this process may use.
        progress: Told of the rounds done, times realizations.

    Returns:
        Each plan's curves, in the units of ``values``.
    """
    from airmean.sim.engine.driver import run_engine

    plans = [plan.for_nodes(network.nodes) for plan in plans]
    if len(lengths := {plan.rounds for plan in plans}) != 1:
        raise InputError(
            f"give one or more plans of one length; these have {sorted(lengths)} rounds"
        )
    if not 1 <= realizations <= MAX_REALIZATIONS:
        raise InputError(f"realizations is {realizations:,}; give 1 to {MAX_REALIZATIONS:,}")
    schedule_seed = seed if schedule_seed is None else schedule_seed
    if min(seed, schedule_seed) < 0:
        raise InputError(f"seed is {min(seed, schedule_seed)}; give 0 or more")
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more")
    start = value_range.starting_states(values, network.nodes)
    totals = run_engine(
        plans,
        network.gain,
        channel,
        start,
        realizations=realizations,
        seed=seed,
        schedule_seed=schedule_seed,
        threads=threads or usable_cores(),
        progress=progress,
    )
    rounds, found = curve_rounds(plans[0].rounds), []
    for index in range(len(plans)):
        means = totals.sums[:, index].T / realizations
        trajectory = totals.trajectory[:, index]
        curves = Curves(
            rounds=rounds,
            ce=np.append(start.std(), means[0]),
            ce_sem=np.append(0.0, _standard_error(means[0], means[1], realizations)),
            rmse=np.append(start.std(), means[2]),
            rmse_sem=np.append(0.0, _standard_error(means[2], means[3], realizations)),
            trajectory=np.vstack([start[: trajectory.shape[1]], trajectory]),
            final_values=totals.final_state[index],
        )
        found.append(curves.in_units(value_range))
    return found


def _standard_error(mean: Floats, mean_square: Floats, count: int) -> Floats:
    return np.sqrt(np.maximum(mean_square - mean**2, 0) / max(count - 1, 1))
