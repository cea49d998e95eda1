"""The engine's own draws, in the form that the reference takes, so that the two can be compared."""

from collections.abc import Iterator

import numpy as np

from airmean.core.channel import Channel
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.sim.engine.block import make_block
from airmean.sim.engine.compiler import entry_point
from airmean.sim.engine.memory import View
from airmean.sim.engine.normals import fill_normal
from airmean.sim.engine.simd import LANES
from airmean.sim.engine.tables import link_uncertainty, list_links, make_tables
from airmean.sim.reference import BenchDraw, Draw, FadingDraw


@entry_point
def draw_rows(generators: View, rows: View, count: int, repeats: int) -> None:
    """Call ``fill_normal`` from Python, as many times as asked."""
    for _ in range(repeats):
        fill_normal(generators, rows, count)


def replay_draws(plan: Plan, gain: Floats, channel: Channel, *, seed: int) -> Iterator[Draw]:
    """Give, round after round, what the first LANES realizations of the engine draw."""
    nodes = len(gain)
    tables = make_tables([plan], gain, channel, np.zeros(nodes))
    uncertainty = link_uncertainty(gain, channel)
    block = make_block(tables, channel, uncertainty, realizations=LANES, seed=seed, index=0)
    node, neighbour = list_links(gain, channel)
    first, fades = tables.links.first.array, 1 + tables.links.selective
    # The row at which each node's draws begin: its noise, then its links.
    offset = np.arange(nodes + 1) if tables.bench else 2 * np.arange(nodes + 1) + fades * first

    def next_rows() -> Floats:
        """Give (realizations, rows, 2) one round's draws."""
        bands = []
        for low, high, count in tables.bands.array:
            draw_rows(block.generators, block.draws, count, 1)
            bands.append(block.draws.array[: offset[high] - offset[low]].astype(float))
        return np.concatenate(bands).reshape(-1, 2, LANES).transpose(2, 0, 1)

    if tables.bench:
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
