"""The engine's channels, one round at a time, for rules that run in Python.

They draw what the kernel draws from the same seed, so a rule can be compared with ``mean`` draw
for draw. Each entry of a vector takes draws of its own.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from airmean.core.agent import scale_energies
from airmean.core.consensus import RADIUS
from airmean.core.plan import Plan
from airmean.core.types import Bools, Floats
from airmean.sim.engine.block import make_block
from airmean.sim.engine.compiler import entry_point
from airmean.sim.engine.hearing import detect, hear_bench, hear_fading
from airmean.sim.engine.memory import View, pairs, scalars, vectors
from airmean.sim.engine.normals import fill_normal
from airmean.sim.engine.simd import LANES, sqrt
from airmean.sim.engine.tables import Tables, level_mw, link_uncertainty, make_tables
from airmean.sim.trials import Trials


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
        self._exchange = cast(Any, _exchange(bench=tables.bench)).compile(types)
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
def _exchange(*, bench: bool) -> Callable[[Tables, _Batch, View], None]:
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
                    if bench:
                        hear_bench(tables, 0, band, half, truth, draws, sent, signal)
                    else:
                        hear_fading(links, 0, band, half, draws, sent, symbols)
                if not bench:
                    detect(symbols, links.sigma[0], signal)

    return entry_point(exchange, "bench_" if bench else "fading_")
