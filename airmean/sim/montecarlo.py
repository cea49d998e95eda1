"""Many realizations of several plans, reduced to curves."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.bench import TimeVaryingChannel
from airmean.channel.channel import Channel
from airmean.core.choices import MAX_REALIZATIONS
from airmean.core.metrics import Curves
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import Rule
from airmean.core.series import Series
from airmean.core.units import Floats, Progress
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.rules.mean import Mean
from airmean.sim.backend import run_rule
from airmean.sim.processes import part_of, run_in_parts
from airmean.sim.trials import Trials
from airmean.system.cores import usable_cores

_READINGS_AHEAD = 10_000  # A series answers far faster for many rounds at once.

# Seconds on one core of a 2020s server, from the simulator's benchmark.
_BLOCK = 16  # The realizations that the engine advances at once.
_DRAW_PER_BLOCK = 55e-9
_FADING_LINK_PER_BLOCK, _POWER_LINK_PER_BLOCK = 22e-9, 7e-9
_AGENT = 70e-6  # A round of one node's rule, in NumPy.
_NUMBER = 100e-9  # One entry of one realization in it.
_MOVING_LINK = 170e-9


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
    rule: Rule | None = None,
    surroundings: TimeVaryingChannel | None = None,
    series: Series | None = None,
) -> list[Curves]:
    """Run each plan on the same draws of the channel, and average its errors.

    A plan's result depends neither on the plans beside it nor on the threads. In the compiled
    engine, more realizations only add to those that fewer would have run.

    Args:
        plans: Plans for this network, all of one length.
        network: The gains.
        channel: The model of fading, duplexing and noise.
        values: (nodes,) or (nodes, size) the starting values of every realization.
        value_range: The bounds that the nodes know.
        realizations: How many times to run each plan.
        seed: Seed of the draws.
        schedule_seed: Seed of the half-duplex schedule, which all realizations share, as they
            would on radios. Default: ``seed``.
        threads: The cores to use. By default NUMBA_NUM_THREADS, or else all that this process may.
        progress: Told of the rounds done, times realizations.
        rule: What the nodes run. Default: ``mean``.
        surroundings: The room around a ``bench`` channel, which ``simulate`` makes from an
            experiment. By default its links hold still.
        series: Readings that change, in the room's seconds, of which ``values`` are the first. A
            round takes ``channel.bench.round_s`` on every channel.

    Returns:
        Each plan's curves, in the units of ``values``.

    Example:
        >>> network, channel = airmean.random_network(4, seed=0), airmean.Channel()
        >>> plan = airmean.make_plan(network, channel, rounds=300)
        >>> (curves,) = airmean.monte_carlo(
        ...     [plan], network, channel, [1, 2, 3, 6], value_range=airmean.ValueRange(0, 7)
        ... )
        >>> bool(curves.final_ce < curves.ce[0] / 2)
        True
    """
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
    rule = Mean() if rule is None else rule
    readings = None
    if series:
        readings = _readings(series.select(network.nodes), channel.bench.round_s, value_range)
    trials = Trials(
        network,
        channel,
        start,
        value_range,
        realizations,
        seed,
        schedule_seed,
        surroundings,
        readings,
    )

    compiled = [plan for plan in plans if _engine_runs(rule, plan, trials)]
    others = [plan for plan in plans if plan not in compiled]
    cores = threads or usable_cores()
    found: dict[Plan, Curves] = {}
    if compiled:
        from airmean.sim.engine.driver import run_engine

        # Beside the backend, the engine's share of the time is too small to show.
        told = None if others else progress
        curves = run_engine(compiled, trials, threads=cores, progress=told)
        found = dict(zip(compiled, curves, strict=True))
    for index, plan in enumerate(others):
        told = part_of(progress, index, len(others))
        if (
            type(rule) is Mean
            and channel.model.on_radios
            and not (series or trials.holds_still(plan))
        ):
            found[plan] = run_in_parts(plan, trials, cores=cores, progress=told)
        else:
            found[plan] = run_rule(rule, plan, trials, told)
    return [found[plan] for plan in plans]


def _readings(series: Series, round_s: float, value_range: ValueRange) -> Callable[[int], Floats]:
    """Give the states that the nodes read in a round. The first round is at time 0."""

    @lru_cache(maxsize=1)
    def stretch(index: int) -> Floats:
        times_s = round_s * (index * ahead + np.arange(ahead))
        return value_range.to_state(series.at(times_s)).clip(-1, 1)

    ahead = max(_READINGS_AHEAD // series.at(0.0).size, 1)
    return lambda number: stretch((number - 1) // ahead)[(number - 1) % ahead]


def _engine_runs(rule: Rule, plan: Plan, trials: Trials) -> bool:
    """Tell whether the compiled engine, which knows only ``mean`` of one number, can do a plan."""
    plain = type(rule) is Mean and trials.start.ndim == 1 and plan.halves is None
    return plain and trials.readings is None and trials.holds_still(plan)


def simulation_s(
    network: Network,
    channel: Channel,
    *,
    plans: int,
    rounds: int,
    realizations: int,
    size: int,
    compiled: bool,
    cores: int,
) -> float:
    """Estimate the wall time of ``monte_carlo``, to within a factor of about three.

    Args:
        size: The entries of a value.
        compiled: Whether the engine does the work, on all ``cores``. The NumPy backend uses one.
    """
    nodes, fades = network.size, channel.model.fades
    links = int(np.count_nonzero(network.gain)) // (2 if fades else 1)
    draws = 2 * nodes + links * (1 + channel.model.selective) if fades else nodes
    link_s = _FADING_LINK_PER_BLOCK if fades else _POWER_LINK_PER_BLOCK
    drawing_s, hearing_s = draws * _DRAW_PER_BLOCK, (links + nodes) * link_s
    blocks = math.ceil(realizations / _BLOCK)
    if compiled:
        return rounds * math.ceil(blocks / cores) * (drawing_s + plans * hearing_s)
    round_s = nodes * (_AGENT + realizations * size * _NUMBER)
    if channel.model.on_radios:
        round_s += realizations * nodes * (nodes * _MOVING_LINK + size * _NUMBER)
    else:
        round_s += blocks * size * (drawing_s + hearing_s)
    return plans * rounds * round_s
