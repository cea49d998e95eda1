"""The channels, compiled: from the amplitudes that the nodes send to the energies that they hear.

Vectors and pairs are as in ``kernel``. ``p`` is a plan, ``band`` a row of ``Tables.bands``, and
``half`` each node's half. The other arrays are one plan's part of a ``Block``.
"""

from airmean.sim.engine.compiler import inner
from airmean.sim.engine.memory import View
from airmean.sim.engine.simd import fma, join, split, sqrt
from airmean.sim.engine.tables import LinkTable, Tables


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
def hear_bench(
    tables: Tables,
    p: int,
    band: View,
    half: View,
    truth: tuple[View, View],
    draws: View,
    sent: View,
    signal: View,
) -> None:
    """Add the powers that arrive, and an error as in ``BenchModel``.

    ``truth`` holds the true gains and noise powers, as shares of the sounded ones.
    """
    links, variance, (gain_share, noise_share) = tables.links, tables.variance, truth
    inward, sigma = links.inward[p], links.sigma[p]
    for n in range(band[0], band[1]):
        total = beating = 0.0 * sent[n]
        for link in range(links.first[n], links.first[n + 1]):
            m = links.neighbour[link]
            if half[m] != half[n]:
                arriving = inward[link] * gain_share[link] * sent[m] * sent[m]
                # Summing the products avoids S² - sum P², which cancels when one sender rules.
                total, beating = total + arriving, fma(arriving, total, beating)
        assumed = sigma[n] * sigma[n]
        noise = assumed * noise_share[n]
        from_noise = variance[1] * noise * fma(2.0, total, noise)
        spread = sqrt(fma(variance[0], beating, fma(variance[2] * total, total, from_noise)))
        signal[n] = fma(spread, draws[n - band[0]], total + (noise - assumed))
