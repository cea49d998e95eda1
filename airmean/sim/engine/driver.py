"""Blocks of realizations on threads, with their sums added in a fixed order.

Neither a block's draws nor that order depends on the threads, so the results do not either.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from airmean.core.channel import Channel
from airmean.core.metrics import MAX_TRAJECTORIES, curve_rounds
from airmean.core.plan import Plan
from airmean.core.types import Floats, Progress
from airmean.sim.engine.block import Block, make_block
from airmean.sim.engine.kernel import Advance, kernel
from airmean.sim.engine.memory import scalars
from airmean.sim.engine.simd import LANES
from airmean.sim.engine.tables import Stretch, Tables, link_uncertainty, make_steps, make_tables

_STRETCH_WORK = 4_000_000  # LinkTable and nodes, times plans and rounds: some tens of milliseconds.
_STRETCH_ROUNDS = 16_384
_BATCH_BYTES = 256 << 20
_BLOCKS_PER_THREAD = 8


@dataclass(eq=False)
class Totals:
    """What the realizations add up to, at each kept round after round 0.

    Attributes:
        sums: (points, plans, 4) the sums of CE, CE², RMSE and RMSE².
        trajectory: (points, plans, up to MAX_TRAJECTORIES nodes) the first realization.
        final_state: (plans, nodes) where it ended.
    """

    sums: Floats
    trajectory: Floats
    final_state: Floats


def run_engine(
    plans: Sequence[Plan],
    gain: Floats,
    channel: Channel,
    start: Floats,
    *,
    realizations: int,
    seed: int,
    schedule_seed: int,
    threads: int,
    progress: Progress | None = None,
) -> Totals:
    """Run plans of one length from the (nodes,) states ``start``, on shared draws."""
    tables = make_tables(plans, gain, channel, start)
    nodes, links, rounds = len(gain), len(tables.links.neighbour), plans[0].rounds
    kept = curve_rounds(rounds)[1:]
    totals = Totals(
        sums=np.zeros((len(kept), len(plans), 4)),
        trajectory=np.empty((len(kept), len(plans), min(nodes, MAX_TRAJECTORIES))),
        final_state=np.empty((len(plans), nodes)),
    )
    uncertainty = link_uncertainty(gain, channel)
    start_block = partial(make_block, tables, channel, uncertainty, realizations, seed)
    advance = partial(_advance, kernel(bench=tables.bench), tables)
    # Python regains control after each stretch, for the progress and for Ctrl-C.
    length = int(np.clip(_STRETCH_WORK // ((links + nodes) * len(plans)), 1, _STRETCH_ROUNDS))
    block_bytes = 4 * LANES * (10 * len(plans) * nodes + len(uncertainty))

    done = 0
    with ThreadPoolExecutor(threads, thread_name_prefix="airmean-engine") as pool:
        for batch in _batches(-(-realizations // LANES), block_bytes, threads):
            blocks = list(pool.map(start_block, batch))
            traced = [totals.trajectory.shape[2] if index == 0 else 0 for index in batch]
            point = 0
            for steps in make_steps(plans, channel, kept, seed=schedule_seed, length=length):
                points = slice(point, point := point + steps.points)
                for sums, trajectory in pool.map(partial(advance, steps), blocks, traced):
                    totals.sums[points] += sums
                    if trajectory.size:
                        totals.trajectory[points] = trajectory
                done += len(steps.kept) * sum(block.realizations for block in blocks)
                if progress:
                    progress(done, rounds * realizations)
            if batch.start == 0:
                totals.final_state[:] = blocks[0].state.array[..., 0]
            del blocks  # Before the next batch is made.
    return totals


def _batches(blocks: int, block_bytes: int, threads: int) -> Iterator[range]:
    """Give the blocks that are in memory together, and share the work of making the steps."""
    size = max(1, min(_BLOCKS_PER_THREAD * threads, _BATCH_BYTES // block_bytes))
    if size > threads:
        size -= size % threads
    return (range(first, min(first + size, blocks)) for first in range(0, blocks, size))


def _advance(
    advance: Advance, tables: Tables, steps: Stretch, block: Block, traced: int
) -> tuple[Floats, Floats]:
    shape = steps.points, len(block.state)
    sums, trajectory = (scalars(np.broadcast_to(0.0, (*shape, last))) for last in (4, traced))
    advance(tables, steps, block, sums, trajectory)
    return sums.array, trajectory.array
