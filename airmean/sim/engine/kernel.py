"""The inner loop: the compiled channels, and the rounds of every plan for one block.

A *vector* holds one number for each of the block's realizations. A *pair* of vectors is either the
two subcarriers or the two parts of a complex number. ``p`` counts plans, and ``n`` and ``m`` nodes.
``band`` is a row of ``Tables.bands``, and ``half`` says which half each node is in. The other
arrays are one plan's part of a ``Block``.
"""

from collections.abc import Callable
from functools import cache

from airmean.core.consensus import RADIUS
from airmean.sim.engine.normals import fill_normal
from airmean.sim.engine.simd import View, clip, first_lane, fma, join, moments, split, sqrt
from airmean.sim.engine.tables import Block, LinkTable, Stretch, Tables
from airmean.system.compiler import entry_point, inner


@inner
def hear_fading(
    links: LinkTable, p: int, band: View, half: View, draws: View, sent: View, symbols: View
) -> None:
    """Start each node's symbols from its noise, then exchange with the nodes before it."""
    inward, outward, sigma = links.inward[p], links.outward[p], links.sigma[p]
    row = 0
    for n in range(band[0], band[1]):
        own1, own2 = split(sent[n])
        y1, y2 = sigma[n] * draws[row], sigma[n] * draws[row + 1]
        row += 2
        for link in range(links.first[n], links.first[n + 1]):
            m = links.neighbour[link]
            if not links.half_duplex or half[m] != half[n]:
                h1, h2 = draws[row], draws[row + links.selective]
                other1, other2 = split(inward[link] * sent[m])
                y1, y2 = fma(h1, other1, y1), fma(h2, other2, y2)
                back = outward[link]
                symbols[2 * m] = fma(h1, back * own1, symbols[2 * m])
                symbols[2 * m + 1] = fma(h2, back * own2, symbols[2 * m + 1])
            row += 1 + links.selective
        symbols[2 * n], symbols[2 * n + 1] = y1, y2


@inner
def detect(symbols: View, sigma: View, signal: View) -> None:
    """Turn symbols y into |y|² - sigma²."""
    for n in range(len(signal)):
        (real1, imag1), (real2, imag2) = split(symbols[2 * n]), split(symbols[2 * n + 1])
        real, imag = join(real1, real2), join(imag1, imag2)
        signal[n] = fma(real, real, fma(imag, imag, -sigma[n] * sigma[n]))


@inner
def hear_powers(
    tables: Tables,
    p: int,
    band: View,
    half: View,
    truth: tuple[View, View],
    draws: View,
    sent: View,
    signal: View,
) -> None:
    """Add the powers that arrive, and an error as in ``EnergyError``.

    ``truth`` holds the true gains and noise powers, as shares of the sounded ones.
    """
    links, variance, (gain_share, noise_share) = tables.links, tables.variance, truth
    inward, sigma = links.inward[p], links.sigma[p]
    for n in range(band[0], band[1]):
        total = beating = 0.0 * sent[n]
        for link in range(links.first[n], links.first[n + 1]):
            m = links.neighbour[link]
            if not links.half_duplex or half[m] != half[n]:
                arriving = inward[link] * gain_share[link] * sent[m] * sent[m]
                # Summing the products avoids S² - sum P², which cancels when one sender rules.
                total, beating = total + arriving, fma(arriving, total, beating)
        assumed = sigma[n] * sigma[n]
        noise = assumed * noise_share[n]
        from_noise = variance[1] * noise * fma(2.0, total, noise)
        spread = sqrt(fma(variance[0], beating, fma(variance[2] * total, total, from_noise)))
        signal[n] = fma(spread, draws[n - band[0]], total + (noise - assumed))


Advance = Callable[[Tables, Stretch, Block, View, View], None]


@cache
def kernel(*, fades: bool) -> Advance:
    """Give the loop for fading, or for powers that add. Only that one is compiled."""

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
                    if fades:
                        hear_fading(links, p, band, half, block.draws, sent, block.symbols[p])
                    else:
                        truth, signal = (block.gain_share, block.noise_share), block.signal[p]
                        hear_powers(tables, p, band, half, truth, block.draws, sent, signal)
            for p in range(plans):
                if fades:
                    detect(block.symbols[p], links.sigma[p], block.signal[p])
                _update(block, p, tables.start, tables.gamma[p], steps.zeta[t][p], steps.eta[t][p])
            if steps.kept[t]:
                for p in range(plans):
                    state, count = block.state[p], block.realizations
                    _measure(state, count, tables.mean, sums[point][p], trajectory[point][p])
                point += 1

    return entry_point(advance, "fading_" if fades else "powers_")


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
