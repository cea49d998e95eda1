"""Who sends when, for radios that cannot listen while they send.

Each round splits the nodes in two, and the halves send in turn. The splits are the columns of a
Hadamard matrix, any two rows of which differ in exactly half their entries. So within each period
every pair of nodes is apart equally often: exactly, not only on average.
"""

from functools import lru_cache

import numpy as np

from airmean.core.units import Bools

_EPOCH_ROUNDS = 1024  # Rounds drawn at once; a resumed run redraws only the epoch it is in.


def period(nodes: int) -> int:
    """Count the rounds after which every pair has been apart equally often."""
    return (1 << (nodes - 1).bit_length()) - 1


def duty_cycle(nodes: int) -> float:
    """Give the share of rounds in which any two nodes are in different halves."""
    return (period(nodes) + 1) / (2 * period(nodes))


def splits(nodes: int, *, seed: int, start: int, stop: int) -> Bools:
    """Give the halves for the rounds with indices ``start`` to ``stop - 1``; round t has t - 1.

    Returns:
        (rounds, nodes) True for the nodes that send first. Neither half is ever empty.
    """
    length = len(_epoch(nodes, seed, 0))
    first, last = start // length, max(start, stop - 1) // length
    drawn = [_epoch(nodes, seed, index) for index in range(first, last + 1)]
    offset = first * length
    return (drawn[0] if first == last else np.concatenate(drawn))[start - offset : stop - offset]


@lru_cache(maxsize=4)
def _epoch(nodes: int, seed: int, index: int) -> Bools:
    rng = np.random.default_rng([seed, index, nodes])
    periods = -(-_EPOCH_ROUNDS // period(nodes))
    rows = rng.permuted(np.tile(np.arange(nodes), (periods, 1)), axis=1)
    columns = rng.permuted(np.tile(np.arange(1, period(nodes) + 1), (periods, 1)), axis=1)
    parity = np.bitwise_count(columns[:, :, None] & rows[:, None, :]) & 1
    halves: Bools = parity.astype(bool).reshape(-1, nodes)
    halves.flags.writeable = False
    return halves
