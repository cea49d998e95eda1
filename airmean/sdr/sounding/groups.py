"""Who sends together in a sounding. Everybody else listens, so each turn measures many links."""

import math
from collections.abc import Iterator

import numpy as np

from airmean.core.types import Floats
from airmean.sdr.layout import Layout

_CLEAR_BINS = 12  # Between one number's senders, so that a link 80 dB under another still shows.
_CLEAR_VECTOR_BINS = 8
_LEAST_PASSES, _LEAST_TURNS = 2, 10


def level_groups(nodes: int) -> list[list[int]]:
    """Give groups that fall silent in turn, so that each node hears every other at least once."""
    side = math.ceil(math.sqrt(nodes))
    if nodes <= 2 * side:
        return [[row] for row in range(nodes)]
    across = [list(range(start, min(start + side, nodes))) for start in range(0, nodes, side)]
    return across + [list(range(start, nodes, side)) for start in range(side)]


def passes(layout: Layout, nodes: int, seed: int) -> list[list[list[int]]]:
    """Give passes, in each of which every node sends once, until every link has been tested.

    A small bench gets enough turns to show how its links move.
    """
    clear_bins = _CLEAR_BINS if layout.waveform.size == 1 else _CLEAR_VECTOR_BINS
    most = max(int(layout.spread_hz / layout.waveform.signal.bin_hz / clear_bins + 1e-9), 1)
    count = max(math.ceil(nodes / most), 2)
    together = np.zeros((nodes, nodes))
    chosen: list[list[list[int]]] = []
    rng = np.random.default_rng([seed, nodes])
    while len(chosen) < max(_LEAST_PASSES, _LEAST_TURNS / count, together.max() + 1):
        chosen.append(list(_partition(4.0**together, count, rng)))
        for group in chosen[-1]:
            together[np.ix_(group, group)] += 1 - np.eye(len(group))
    return chosen


def _partition(cost: Floats, count: int, rng: np.random.Generator) -> Iterator[list[int]]:
    """Split the nodes evenly, parting above all those that have often been together."""
    groups: list[list[int]] = [[] for _ in range(count)]
    room = math.ceil(len(cost) / count)
    for row in np.lexsort((rng.random(len(cost)), -cost.max(axis=1))).tolist():
        unfilled = (group for group in groups if len(group) < room)
        min(unfilled, key=lambda group: cost[row, group].sum()).append(row)
    return (sorted(group) for group in groups if group)
