"""What the kernel reads and works in: float32 tables, and a block of realizations.

Gains may be 1e-18 and gamma 1e12, so scales are multiplied out here, in float64. Each listener
measures power in units of its *level*: all that it would hear if everyone sent at once, noise
included. That keeps every weight under 1. A plan's entries never depend on the other plans.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airmean.channel.channel import Channel
from airmean.core.consensus import RADIUS, encode
from airmean.core.plan import Plan
from airmean.core.schedule import splits
from airmean.core.units import Floats, Ints
from airmean.sim.engine.normals import seed_generators
from airmean.sim.engine.simd import LANES, View, pairs, scalars, vectors

_BAND_ROWS = 128  # Draws made at once: enough to keep the generator busy, few enough for L1.
_HUGE = 1e30  # Any larger step throws a state against its limits just the same.


class LinkTable(NamedTuple):
    """Who hears whom, listed node by node.

    Where powers add, a link is one direction. In a fading channel it is a pair of nodes, listed
    under the later of the two, so that one draw serves both directions.

    Attributes:
        first: (nodes + 1,) node n has the links ``first[n]`` to ``first[n + 1] - 1``.
        neighbour: (links,) the node at the other end.
        inward: (plans, links) beta alpha / 2r toward the node; its root in a fading channel.
        outward: (plans, links) the same toward the neighbour; empty where powers add.
        sigma: (plans, nodes) the root of the noise power.
        half_duplex: Whether only nodes in different halves hear each other.
        selective: 1 if the second subcarrier has a draw of its own, else 0.
    """

    first: View
    neighbour: View
    inward: View
    outward: View
    sigma: View
    half_duplex: bool
    selective: int


class Tables(NamedTuple):
    """What all realizations share.

    Attributes:
        bands: (bands, 3) a first node, the one after the last, and their rows of draws a round.
        fades: Whether amplitudes add through fading. Otherwise powers add.
        variance: The weights of overlap, noise and jitter in an energy's variance, if powers add.
        gamma: (plans, nodes) gamma / share, times the plan's largest zeta.
        start: (nodes,) x[0].
        mean: x*.
    """

    links: LinkTable
    bands: View
    fades: bool
    variance: View
    gamma: View
    start: View
    mean: float


class Stretch(NamedTuple):
    """A stretch of rounds.

    Attributes:
        zeta: (rounds, plans) as a share of the plan's largest.
        eta: (rounds, plans).
        half: (rounds, nodes) the half that each node is in; empty in full duplex.
        kept: (rounds,) 1 if the curves keep this round.
    """

    zeta: View
    eta: View
    half: View
    kept: View

    @property
    def points(self) -> int:
        """How many of the rounds are kept."""
        return int(np.count_nonzero(self.kept.array))


def list_links(gain: Floats, channel: Channel) -> tuple[Ints, Ints]:
    """Give the node and the neighbour of each link, in the kernel's order."""
    linked = gain > 0
    node, neighbour = np.nonzero(np.tril(linked | linked.T) if channel.model.fades else linked)
    return node, neighbour


def link_uncertainty(gain: Floats, channel: Channel) -> Floats:
    """Give each link's relative standard error where powers add, and nothing in fading."""
    if channel.model.fades:
        return np.empty(0)
    return channel.gain_uncertainty(gain)[list_links(gain, channel)]


def level_mw(plan: Plan, gain: Floats, channel: Channel) -> Floats:
    """Give (nodes,) the unit in which each listener measures power."""
    arriving_mw = (gain * plan.alpha).sum(axis=1)
    return np.asarray(arriving_mw + channel.noise_power(len(gain))).clip(np.finfo(float).tiny)


def make_tables(plans: Sequence[Plan], gain: Floats, channel: Channel, start: Floats) -> Tables:
    """Fold everything that stays the same from round to round."""
    nodes, fades, selective = len(gain), channel.model.fades, int(channel.model.selective)
    node, neighbour = list_links(gain, channel)
    noise_power = channel.noise_power(nodes)
    inward, outward, sigma, gamma = [], [], [], []
    for plan in plans:
        weight = gain * plan.alpha
        level = level_mw(plan, gain, channel)
        weight /= 2 * RADIUS * level[:, None]
        if fades:
            np.sqrt(weight, out=weight)
        inward.append(_singles(weight[node, neighbour]))
        outward.append(_singles(weight[neighbour, node] if fades else []))
        sigma.append(np.sqrt(noise_power / level))
        with np.errstate(over="ignore"):
            gamma.append(plan.zeta.max() * plan.gamma * level / channel.share(nodes))

    counts = np.bincount(node, minlength=nodes)
    links = LinkTable(
        first=scalars(np.append(0, np.cumsum(counts))),
        neighbour=scalars(neighbour.astype(np.int32)),
        inward=scalars(np.array(inward)),
        outward=scalars(np.array(outward)),
        sigma=scalars(_singles(sigma)),
        half_duplex=channel.half_duplex,
        selective=selective,
    )
    error = channel.model.energy_error
    # The kernel sums each pair of senders once, and its draws have the variance 1/2.
    variance = 2 * np.array([2 * error.overlap, 1 / error.noise_samples, error.jitter**2])
    return Tables(
        links=links,
        bands=scalars(_bands(2 + (1 + selective) * counts if fades else np.ones_like(counts))),
        fades=fades,
        variance=scalars(_singles(variance)),
        gamma=scalars(_singles(gamma)),
        start=scalars(_singles(start)),
        mean=float(start.mean()),
    )


def make_steps(
    plans: Sequence[Plan], channel: Channel, kept: Ints, *, seed: int, length: int
) -> Iterator[Stretch]:
    """Cut the experiment into stretches of up to ``length`` rounds, and mark those ``kept``."""
    largest = [plan.zeta.max() or 1.0 for plan in plans]
    for start in range(0, plans[0].rounds, length):
        stop = min(start + length, plans[0].rounds)
        zeta = np.transpose([plan.zeta[start:stop] for plan in plans]) / largest
        eta = np.transpose([plan.eta[start:stop] for plan in plans])
        half = np.empty((stop - start, 0), dtype=bool)
        if channel.half_duplex:
            half = splits(len(plans[0].nodes), seed=seed, start=start, stop=stop)
        marks = np.zeros(stop - start, dtype=np.uint8)
        marks[kept[(start < kept) & (kept <= stop)] - start - 1] = 1
        yield Stretch(
            zeta=scalars(_singles(zeta)),
            eta=scalars(_singles(eta)),
            half=scalars(half.view(np.uint8)),
            kept=scalars(marks),
        )


def _bands(rows: Ints) -> Ints:
    """Group consecutive nodes, given the rows of draws that each needs."""
    bands = [[0, 0, 0]]
    for node, needed in enumerate(rows.tolist()):
        if bands[-1][2] + needed > _BAND_ROWS:
            bands.append([node, node, 0])
        bands[-1][1] += 1
        bands[-1][2] += needed
    return np.array([(first, last, count + count % 2) for first, last, count in bands])


def _singles(numbers: ArrayLike) -> NDArray[np.float32]:
    return np.minimum(numbers, _HUGE).astype(np.float32)


class Block(NamedTuple):
    """All that the kernel changes. Shapes count vectors, or pairs where so marked.

    Attributes:
        realizations: How many of the lanes count; the last block may have spare ones.
        generators: The state of the random generators.
        state: (plans, nodes) x.
        carry: (plans, nodes) what rounding has so far left out of x.
        sent: (plans, nodes) pairs: the amplitudes sqrt(r + x) and sqrt(r - x).
        gain_share: (links,) a true gain over the sounded one, where powers add.
        noise_share: (nodes,) the same for a noise power.
        draws: (rows,) pairs: a band's random numbers.
        symbols: (plans, 2 nodes) pairs: the complex y on each node's two subcarriers.
        signal: (plans, nodes) pairs: E - sigma² on the two subcarriers.
    """

    realizations: int
    generators: View
    state: View
    carry: View
    sent: View
    gain_share: View
    noise_share: View
    draws: View
    symbols: View
    signal: View


def make_block(
    tables: Tables, channel: Channel, uncertainty: Floats, realizations: int, seed: int, index: int
) -> Block:
    """Start the block that holds the realizations from ``index * LANES`` on.

    Its draws depend on ``seed`` and ``index`` alone.

    Args:
        tables: What all blocks share.
        channel: The model.
        uncertainty: From ``link_uncertainty``.
        realizations: The number in the whole experiment.
        seed: The experiment's seed.
        index: Which block it is, from 0.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
    plans, nodes = tables.gamma.array.shape
    start = tables.start.array
    sent = np.repeat(np.sqrt(2 * RADIUS * encode(start)), LANES, axis=1).astype(np.float32)
    noise_variance = channel.fluctuations(nodes, rounds=1).sounded_noise
    noise_uncertainty = np.full(0 if tables.fades else nodes, noise_variance**0.5)
    return Block(
        realizations=min(LANES, realizations - index * LANES),
        generators=seed_generators(rng),
        state=vectors(np.broadcast_to(start[:, None], (plans, nodes, LANES))),
        carry=vectors(np.zeros((plans, nodes, LANES), dtype=np.float32)),
        sent=pairs(np.broadcast_to(sent, (plans, nodes, 2 * LANES))),
        gain_share=_draw_shares(uncertainty, rng),
        noise_share=_draw_shares(noise_uncertainty, rng),
        draws=_scratch(tables.bands.array[:, 2].max()),
        symbols=_scratch(plans, 2 * nodes),
        signal=_scratch(plans, nodes),
    )


def _draw_shares(uncertainty: Floats, rng: np.random.Generator) -> View:
    view = vectors(np.broadcast_to(np.float32(0), (len(uncertainty), LANES)))
    shares = rng.standard_normal(dtype=np.float32, out=view.array)
    shares *= uncertainty[:, None].astype(np.float32)
    shares += 1
    np.maximum(shares, 0, out=shares)
    return view


def _scratch(*shape: int) -> View:
    return pairs(np.zeros((*shape, 2 * LANES), dtype=np.float32))
