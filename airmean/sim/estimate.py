"""Roughly how long a simulation will take, known before any of its work is done."""

import math

import numpy as np

from airmean.core.channel import Channel
from airmean.core.network import Network

# Seconds on one core of a 2020s server, from the simulator's benchmark. A block is 16 realizations.
_DRAW_A_BLOCK = 55e-9
_LINK_A_BLOCK = {"paper": 20e-9, "selective": 25e-9, "bench": 7e-9}
_AGENT = 70e-6
_NUMBER = 100e-9
_MOVING_LINK = 170e-9
_BLOCK = 16


def simulation_s(
    network: Network,
    channel: Channel,
    *,
    plans: int,
    rounds: int,
    realizations: int,
    size: int,
    compiled: bool,
    cores: int,
) -> float:
    """Estimate the wall time of ``monte_carlo``, to within a factor of about three.

    Args:
        size: The entries of a value.
        compiled: Whether the engine does the work, on all ``cores``. The NumPy backend uses one.
    """
    nodes, bench = network.size, channel.kind == "bench"
    links = int(np.count_nonzero(network.gain)) // (1 if bench else 2)
    draws = nodes if bench else 2 * nodes + links * (2 if channel.kind == "selective" else 1)
    drawing_s, hearing_s = draws * _DRAW_A_BLOCK, (links + nodes) * _LINK_A_BLOCK[channel.kind]
    blocks = math.ceil(realizations / _BLOCK)
    if compiled:
        return rounds * math.ceil(blocks / cores) * (drawing_s + plans * hearing_s)
    round_s = nodes * (_AGENT + realizations * size * _NUMBER)
    if bench:
        round_s += realizations * nodes * (nodes * _MOVING_LINK + size * _NUMBER)
    else:
        round_s += blocks * size * (drawing_s + hearing_s)
    return plans * rounds * round_s
