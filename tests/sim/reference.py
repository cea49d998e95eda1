"""The channels in plain NumPy and float64: the definition that the compiled ones are held to.

Drawing a channel is kept apart from applying it, so both can be given the same draws. Arrays lead
with an axis of realizations.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from airmean.channel.channel import Channel
from airmean.channel.settings import BenchModel
from airmean.core.plan import Plan
from airmean.core.schedule import splits
from airmean.core.units import Complexes, Floats
from airmean.rules.mean import Mean
from airmean.sim.engine.normals import draw_rows
from airmean.sim.engine.simd import LANES
from airmean.sim.engine.tables import link_uncertainty, list_links, make_block, make_tables


@dataclass(frozen=True, eq=False)
class FadingDraw:
    """One round of a fading channel. Every entry is CN(0, 1).

    Attributes:
        fading: (realizations, listener, sender, 2) h on each subcarrier, the same both ways.
        noise: (realizations, listener, 2) the noise, in units of sigma.
    """

    fading: Complexes
    noise: Complexes


@dataclass(frozen=True, eq=False)
class BenchDraw:
    """One round on the bench. Every entry is N(0, 1), and only ``error`` is new each round.

    Attributes:
        gain_error: (realizations, listener, sender) how far each true gain is from the sounded.
        noise_error: (realizations, listener) the same for the noise power.
        error: (realizations, listener, 2) how far each measured energy is from its mean.
    """

    gain_error: Floats
    noise_error: Floats
    error: Floats


Draw = FadingDraw | BenchDraw


def draw_rounds(
    channel: Channel, nodes: int, realizations: int, rng: np.random.Generator
) -> Iterator[Draw]:
    """Draw round after round of a channel, without end."""
    if channel.kind == "bench":
        gain_error = rng.standard_normal((realizations, nodes, nodes))
        noise_error = rng.standard_normal((realizations, nodes))
        while True:
            yield BenchDraw(gain_error, noise_error, rng.standard_normal((realizations, nodes, 2)))
    first, second = np.tril_indices(nodes, -1)
    fades = 2 if channel.kind == "selective" else 1
    while True:
        fading = np.zeros((realizations, nodes, nodes, 2), dtype=complex)
        drawn = _complex_normal(rng, (realizations, len(first), fades))
        fading[:, first, second] = fading[:, second, first] = drawn
        yield FadingDraw(fading, _complex_normal(rng, (realizations, nodes, 2)))


def hear(sent: Floats, gain: Floats, channel: Channel, draw: Draw) -> Floats:
    """Give the (realizations, listener, 2) energies that the nodes measure, in mW.

    Args:
        sent: (realizations, sender, 2) amplitudes in sqrt(mW).
        gain: (listener, sender) beta, with 0 for the links that are not heard in this round.
        channel: The model.
        draw: This round's random numbers.
    """
    noise_power = channel.noise_power(len(gain))
    if isinstance(draw, FadingDraw):
        signal = np.einsum("rnmi,nm,rmi->rni", draw.fading, np.sqrt(gain), sent)
        return np.abs(signal + np.sqrt(noise_power)[:, None] * draw.noise) ** 2
    # A power cannot be negative, however badly it was sounded.
    true_gain = gain * np.maximum(1 + channel.gain_uncertainty(gain) * draw.gain_error, 0)
    noise_share = 1 + draw.noise_error / np.sqrt(channel.bench.sounding_samples)
    true_noise = (noise_power * np.maximum(noise_share, 0))[..., None]
    arriving = true_gain[..., None] * sent[:, None] ** 2
    spread = _bench_spread(arriving, true_noise, channel.bench)
    return np.asarray(arriving.sum(axis=2) + true_noise + spread * draw.error)


def run_plan(
    plan: Plan, gain: Floats, channel: Channel, start: Floats, draws: Iterable[Draw], *, seed: int
) -> Iterator[Floats]:
    """Give the (realizations, nodes) states after each round.

    Args:
        plan: What the nodes do.
        gain: (listener, sender) beta.
        channel: The model.
        start: (realizations, nodes) x[0].
        draws: At least one draw for each round.
        seed: Seed of the half-duplex schedule.
    """
    nodes = len(gain)
    noise_power, share = channel.noise_power(nodes), channel.share(nodes)
    rule, state = Mean(), {"x": start}
    for index, (zeta, eta, draw) in enumerate(zip(plan.zeta, plan.eta, draws, strict=False)):
        audible = gain
        if channel.half_duplex:
            (half,) = splits(nodes, seed=seed, start=index, stop=index + 1)
            audible = gain * (half[:, None] != half)
        everyone = SimpleNamespace(value=start, zeta=zeta, eta=eta)
        sent = np.sqrt(plan.alpha[:, None] * rule.send(state, everyone))
        signal = hear(sent, audible, channel, draw) - noise_power[:, None]
        state = rule.update(state, plan.gamma[:, None] * signal / share, everyone)
        yield state["x"]


def replay_draws(plan: Plan, gain: Floats, channel: Channel, *, seed: int) -> Iterator[Draw]:
    """Give, round after round, what the first LANES realizations of the engine draw."""
    nodes = len(gain)
    tables = make_tables([plan], gain, channel, np.zeros(nodes))
    uncertainty = link_uncertainty(gain, channel)
    block = make_block(tables, channel, uncertainty, realizations=LANES, seed=seed, index=0)
    node, neighbour = list_links(gain, channel)
    first, fades = tables.links.first.array, 1 + tables.links.selective
    # The row at which each node's draws begin: its noise, then its links.
    offset = np.arange(nodes + 1) if not tables.fades else 2 * np.arange(nodes + 1) + fades * first

    def next_rows() -> Floats:
        """Give (realizations, rows, 2) one round's draws."""
        bands = []
        for low, high, count in tables.bands.array:
            draw_rows(block.generators, block.draws, count, 1)
            bands.append(block.draws.array[: offset[high] - offset[low]].astype(float))
        return np.concatenate(bands).reshape(-1, 2, LANES).transpose(2, 0, 1)

    if not tables.fades:
        gain_error = np.zeros((LANES, nodes, nodes))
        share = block.gain_share.array.T.astype(float)
        gain_error[:, node, neighbour] = (share - 1) / np.where(uncertainty > 0, uncertainty, 1)
        noise_share = block.noise_share.array.T.astype(float)
        noise_error = (noise_share - 1) * np.sqrt(channel.bench.sounding_samples)
        while True:
            yield BenchDraw(gain_error, noise_error, np.sqrt(2) * next_rows())

    noise_rows = offset[:-1, None] + np.arange(2)
    fading_rows = (2 * (node + 1) + fades * np.arange(len(node)))[:, None] + [0, fades - 1]
    while True:
        drawn = np.ascontiguousarray(next_rows()).view(np.complex128)[..., 0]
        fading = np.zeros((LANES, nodes, nodes, 2), dtype=complex)
        fading[:, node, neighbour] = fading[:, neighbour, node] = drawn[:, fading_rows]
        yield FadingDraw(fading, drawn[:, noise_rows])


def _bench_spread(arriving: Floats, noise_power: Floats, bench: BenchModel) -> Floats:
    """Give an energy's standard deviation from (..., listener, sender, 2) powers."""
    total = arriving.sum(axis=-2)
    beating = np.maximum(total**2 - (arriving**2).sum(axis=-2), 0)
    from_noise = (2 * total * noise_power + noise_power**2) / bench.noise_samples
    return np.asarray(np.sqrt(bench.overlap * beating + from_noise + (bench.jitter * total) ** 2))


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    return rng.normal(0, np.sqrt(0.5), (*shape, 2)).view(np.complex128)[..., 0]
