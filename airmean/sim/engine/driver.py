"""Blocks of realizations on threads, with their sums added in a fixed order.

Neither a block's draws nor that order depends on the threads, so the results do not either.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from airmean.core.metrics import MAX_TRAJECTORIES, Curves, curve_rounds
from airmean.core.plan import Plan
from airmean.core.types import Floats, Progress
from airmean.sim.engine.block import Block, make_block
from airmean.sim.engine.kernel import Advance, kernel
from airmean.sim.engine.memory import scalars
from airmean.sim.engine.simd import LANES
from airmean.sim.engine.tables import Stretch, Tables, link_uncertainty, make_steps, make_tables
from airmean.sim.trials import Trials

_STRETCH_WORK = 4_000_000  # Links and nodes, times plans and rounds: some tens of milliseconds.
_STRETCH_ROUNDS = 16_384
_BATCH_BYTES = 256 << 20
_BLOCKS_PER_THREAD = 8


def run_engine(
    plans: Sequence[Plan], trials: Trials, *, threads: int, progress: Progress | None = None
) -> list[Curves]:
    """Run the rule ``mean`` under plans of one length, on shared draws."""
    gain, channel, start = trials.network.gain, trials.channel, trials.start
    realizations = trials.realizations
    tables = make_tables(plans, gain, channel, start)
    nodes, links, rounds = len(gain), len(tables.links.neighbour), plans[0].rounds
    kept = curve_rounds(rounds)[1:]
    totals = np.zeros((len(kept), len(plans), 4))
    first = np.empty((len(kept), len(plans), min(nodes, MAX_TRAJECTORIES)))
    final = np.empty((len(plans), nodes))
    uncertainty = link_uncertainty(gain, channel)
    start_block = partial(make_block, tables, channel, uncertainty, realizations, trials.seed)
    advance = partial(_advance, kernel(bench=tables.bench), tables)
    # Python regains control after each stretch, for the progress and for Ctrl-C.
    length = int(np.clip(_STRETCH_WORK // ((links + nodes) * len(plans)), 1, _STRETCH_ROUNDS))
    block_bytes = 4 * LANES * (10 * len(plans) * nodes + len(uncertainty))

    done = 0
    with ThreadPoolExecutor(threads, thread_name_prefix="airmean-engine") as pool:
        for batch in _batches(-(-realizations // LANES), block_bytes, threads):
            blocks = list(pool.map(start_block, batch))
            traced = [first.shape[2] if index == 0 else 0 for index in batch]
            point = 0
            for steps in make_steps(plans, channel, kept, seed=trials.schedule_seed, length=length):
                points = slice(point, point := point + steps.points)
                for sums, trajectory in pool.map(partial(advance, steps), blocks, traced):
                    totals[points] += sums
                    if trajectory.size:
                        first[points] = trajectory
                done += len(steps.kept) * sum(block.realizations for block in blocks)
                if progress:
                    progress(done, rounds * realizations)
            if batch.start == 0:
                final[:] = blocks[0].state.array[..., 0]
            del blocks  # Before the next batch is made.
    return [
        trials.curves(plan, start[:, None], totals[:, p], first[:, p], final[p, :, None])
        for p, plan in enumerate(plans)
    ]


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
