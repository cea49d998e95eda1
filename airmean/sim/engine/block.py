"""A block: the LANES realizations that advance together, and the memory that they work in."""

from typing import NamedTuple

import numpy as np

from airmean.core.channel import Channel
from airmean.core.consensus import RADIUS, encode
from airmean.core.types import Floats
from airmean.sim.engine.memory import View, pairs, vectors
from airmean.sim.engine.normals import seed_generators
from airmean.sim.engine.simd import LANES
from airmean.sim.engine.tables import Tables


class Block(NamedTuple):
    """All that the kernel changes. Shapes count vectors, or pairs where so marked.

    Attributes:
        realizations: How many of the lanes count; the last block may have spare ones.
        generators: The state of the random generators.
        state: (plans, nodes) x.
        carry: (plans, nodes) what rounding has so far left out of x.
        sent: (plans, nodes) pairs: the amplitudes sqrt(r + x) and sqrt(r - x).
        gain_share: (links,) a true gain over the sounded one, on the bench.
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
        index: The block's place.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
    plans, nodes = tables.gamma.array.shape
    start = tables.start.array
    sent = np.repeat(np.sqrt(2 * RADIUS * encode(start)), LANES, axis=1).astype(np.float32)
    noise_uncertainty = np.full(nodes if tables.bench else 0, channel.bench.sounding_samples**-0.5)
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
