"""The inner loop: rounds of every plan, for one block of realizations.

A vector holds one number for each of the block's realizations. A *pair* of vectors is either the
two subcarriers or the two parts of a complex number. ``p`` counts plans; ``n`` and ``m`` nodes.
"""

from collections.abc import Callable
from functools import cache

from airmean.core.consensus import RADIUS
from airmean.sim.engine.block import Block
from airmean.sim.engine.compiler import entry_point, inner
from airmean.sim.engine.hearing import detect, hear_bench, hear_fading
from airmean.sim.engine.memory import View
from airmean.sim.engine.normals import fill_normal
from airmean.sim.engine.simd import clip, first_lane, fma, join, moments, split, sqrt
from airmean.sim.engine.tables import Stretch, Tables

Advance = Callable[[Tables, Stretch, Block, View, View], None]


@cache
def kernel(*, bench: bool) -> Advance:
    """Give the loop for the bench or for the fading channels. Only that one is compiled."""

    def advance(tables: Tables, steps: Stretch, block: Block, sums: View, trajectory: View) -> None:
        """Take a block through a stretch of rounds.

        Args:
            tables: What all blocks share.
            steps: The stretch.
            block: Changed in place.
            sums: (kept rounds, plans, 4) gets the block's sums of CE, CE², RMSE and RMSE².
            trajectory: (kept rounds, plans, some nodes) gets the block's first realization.
        """
        links, plans, point = tables.links, len(block.state), 0
        for t in range(len(steps.kept)):
            for index in range(len(tables.bands)):
                band = tables.bands[index]
                fill_normal(block.generators, block.draws, band[2])
                for p in range(plans):
                    sent, half = block.sent[p], steps.half[t]
                    if bench:
                        truth = block.gain_share, block.noise_share
                        hear_bench(tables, p, band, half, truth, block.draws, sent, block.signal[p])
                    else:
                        hear_fading(links, p, band, half, block.draws, sent, block.symbols[p])
            for p in range(plans):
                if not bench:
                    detect(block.symbols[p], links.sigma[p], block.signal[p])
                _update(block, p, tables.start, tables.gamma[p], steps.zeta[t][p], steps.eta[t][p])
            if steps.kept[t]:
                for p in range(plans):
                    state, count = block.state[p], block.realizations
                    _measure(state, count, tables.mean, sums[point][p], trajectory[point][p])
                point += 1

    return entry_point(advance, "bench_" if bench else "fading_")


@inner
def _update(block: Block, p: int, start: View, gamma: View, zeta: float, eta: float) -> None:
    """Combine, take the projected step, and encode for the next round."""
    state, carry, signal, sent = block.state[p], block.carry[p], block.signal[p], block.sent[p]
    for n in range(len(state)):
        x = state[n]
        first, second = split(signal[n])
        combined = first * (RADIUS - x) - second * (RADIUS + x)
        step = fma(zeta * gamma[n], combined, fma(eta, start[n] - x, carry[n]))
        step = clip(step, -1.0 - x, 1.0 - x)
        # Kahan's summation: a step too small to change a float32 waits in the carry.
        moved = x + step
        state[n], carry[n] = moved, step - (moved - x)
        sent[n] = sqrt(join(RADIUS + moved, RADIUS - moved))


@inner
def _measure(state: View, realizations: int, mean: float, sums: View, trajectory: View) -> None:
    """Sum CE, RMSE and their squares over the realizations, in float64, and note the first."""
    nodes = len(state)
    bias = variance = 0.0 * state[0]
    for n in range(nodes):
        bias = fma(state[n] - mean, 1 / nodes, bias)
    for n in range(nodes):
        offset = state[n] - mean - bias
        variance = fma(offset * (1 / nodes), offset, variance)
    ce, rmse = sqrt(fma(bias, bias, variance)), sqrt(variance)
    sums[0], sums[1] = moments(ce, realizations)
    sums[2], sums[3] = moments(rmse, realizations)
    for n in range(len(trajectory)):
        trajectory[n] = first_lane(state[n])
