"""Running the engine: whole simulations on threads, or one round for a rule in Python.

A block's draws depend on the seed alone, and the blocks are summed in a fixed order, so the number
of threads changes no result. A rule in Python gets the draws that the kernel would, so it can be
compared with ``mean`` draw for draw. Each pair of subcarriers takes draws of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from airmean.core.agent import scale_energies
from airmean.core.consensus import RADIUS
from airmean.core.metrics import MAX_TRAJECTORIES, Curves, curve_rounds, errors_of
from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats, Progress
from airmean.sim.engine.kernel import Advance, detect, hear_fading, hear_powers, kernel
from airmean.sim.engine.normals import fill_normal
from airmean.sim.engine.simd import LANES, View, pairs, scalars, sqrt, vectors
from airmean.sim.engine.tables import (
    Block,
    Stretch,
    Tables,
    level_mw,
    link_uncertainty,
    make_block,
    make_steps,
    make_tables,
)
from airmean.sim.trials import Trials
from airmean.system.compiler import entry_point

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
    advance = partial(_advance, kernel(fades=tables.fades), tables)
    # Python regains control after each stretch, for the progress and for Ctrl-C.
    length = int(np.clip(_STRETCH_WORK // ((links + nodes) * len(plans)), 1, _STRETCH_ROUNDS))
    block_bytes = 4 * LANES * (10 * len(plans) * nodes + len(uncertainty))

    done, final_ces = 0, []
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
            final_ces += [_final_ces(block, tables.mean) for block in blocks]
            del blocks  # Before the next batch is made.
    ces = np.hstack(final_ces)
    return [
        trials.curves(plan, start[:, None], totals[:, p], first[:, p], final[p, :, None], ces[p])
        for p, plan in enumerate(plans)
    ]


def _final_ces(block: Block, mean: float) -> Floats:
    """Give (plans, realizations) the CE at which a block has ended."""
    states = block.state.array[..., : block.realizations].astype(float)
    return errors_of(states.swapaxes(1, 2)[..., None], np.array([mean]))[0]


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


class _Batch(NamedTuple):
    """Some blocks, side by side. The fields are those of ``Block``.

    ``generators`` and the two shares lead with an axis of blocks, and ``sent`` and ``signal`` with
    (blocks, size). ``sent`` holds shares of the power on entry. The rest is scratch.
    """

    generators: View
    gain_share: View
    noise_share: View
    sent: View
    signal: View
    draws: View
    symbols: View


class CompiledChannel:
    """A channel whose mean gains hold still, for one plan and a batch that begins with a block."""

    def __init__(self, plan: Plan, trials: Trials, batch: range, size: int) -> None:
        gain, channel, nodes = trials.network.gain, trials.channel, trials.network.size
        tables = make_tables([plan], gain, channel, np.zeros(nodes))
        uncertainty = link_uncertainty(gain, channel)
        blocks = [
            make_block(tables, channel, uncertainty, trials.realizations, trials.seed, low // LANES)
            for low in batch[::LANES]
        ]
        empty = np.zeros((len(blocks), size, nodes, 2 * LANES), dtype=np.float32)
        self._batch = _Batch(
            generators=pairs(np.array([block.generators.array for block in blocks])),
            gain_share=vectors(np.array([block.gain_share.array for block in blocks])),
            noise_share=vectors(np.array([block.noise_share.array for block in blocks])),
            sent=pairs(empty),
            signal=pairs(empty),
            draws=blocks[0].draws,
            symbols=pairs(blocks[0].symbols.array[0]),
        )
        self._half = scalars(np.zeros(nodes, dtype=np.uint8))
        self._arguments = tables, self._batch, self._half
        # A call through numba's dispatcher would work out these types again in every round.
        types = tuple(numba.typeof(each) for each in self._arguments)  # type: ignore[no-untyped-call]
        self._exchange = cast(Any, _exchange(fades=tables.fades)).compile(types)
        level = level_mw(plan, gain, channel)
        scale = scale_energies(level, noise_mw=0.0, gamma=plan.gamma, share=channel.share(nodes))
        self._scale = scale[:, None, None, None]
        self._padded = np.zeros((nodes, len(blocks) * LANES, size, 2), dtype=np.float32)

    def hear(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn a round's (nodes, realizations, size, 2) shares into what the rules hear."""
        nodes, realizations, size, _ = shares.shape
        if halves is not None:
            self._half.array[:] = halves
        self._padded[:, :realizations] = shares
        _by_node(self._batch.sent)[...] = self._padded.reshape(nodes, -1, LANES, size, 2)
        self._exchange(*self._arguments)
        signal = _by_node(self._batch.signal).reshape(self._padded.shape)
        return np.asarray(signal[:, :realizations] * self._scale)


def _by_node(view: View) -> Any:
    """See (blocks, size, nodes) pairs as an array of (nodes, blocks, LANES, size, 2)."""
    return view.array.reshape(*view.array.shape[:3], 2, LANES).transpose(2, 0, 4, 1, 3)


@cache
def _exchange(*, fades: bool) -> Callable[[Tables, _Batch, View], None]:
    def exchange(tables: Tables, batch: _Batch, half: View) -> None:
        links, draws, symbols = tables.links, batch.draws, batch.symbols
        for block in range(len(batch.sent)):
            truth = batch.gain_share[block], batch.noise_share[block]
            for entry in range(len(batch.sent[block])):
                sent, signal = batch.sent[block][entry], batch.signal[block][entry]
                for n in range(len(sent)):
                    sent[n] = sqrt(2 * RADIUS * sent[n])
                for index in range(len(tables.bands)):
                    band = tables.bands[index]
                    fill_normal(batch.generators[block], draws, band[2])
                    if fades:
                        hear_fading(links, 0, band, half, draws, sent, symbols)
                    else:
                        hear_powers(tables, 0, band, half, truth, draws, sent, signal)
                if fades:
                    detect(symbols, links.sigma[0], signal)

    return entry_point(exchange, "fading_" if fades else "powers_")
