"""Channels, networks and plans that the simulator's tests share."""

import numpy as np
import pytest

from airmean.channel.channel import Channel
from airmean.channel.settings import BenchModel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.values import ValueRange
from airmean.sim.montecarlo import monte_carlo

# Every term is large enough to be seen.
ROUGH_BENCH = BenchModel(
    overlap=0.05, noise_samples=10, jitter=0.05, sounding_samples=400, gain_error=0.05
)
# No term is.
IDEAL_BENCH = BenchModel(
    overlap=0, noise_samples=1e15, jitter=0, sounding_samples=1e15, gain_error=0
)

every_channel = pytest.mark.parametrize(
    ("kind", "duplex"),
    [
        ("paper", "full"),
        ("paper", "half"),
        ("selective", "full"),
        ("selective", "half"),
        ("bench", "half"),
    ],
)


def rough_channel(kind, duplex, nodes, noise_dbm=-75.0):
    """A channel in which noise matters, and differs from node to node."""
    noise = tuple(np.linspace(noise_dbm - 3, noise_dbm + 3, nodes))
    return Channel(kind, duplex, noise, ROUGH_BENCH)


def lopsided_network(nodes, *, missing=0.3, level_db=-65.0):
    """Gains that differ by direction, with some links absent one way and some both ways."""
    rng = np.random.default_rng(nodes)
    gain_db = rng.normal(level_db, 5, (nodes, nodes))
    ring = np.roll(np.eye(nodes, dtype=bool), 1, axis=1)
    gain_db[(rng.random((nodes, nodes)) < missing) & ~ring] = -np.inf
    return Network.from_db(gain_db)


def uneven_plan(network, rounds, *, step=0.1, pull=0.6):
    """A plan whose powers differ, with zeta = step t^-0.1 and eta = pull / t."""
    alpha = np.linspace(1, 5, network.size)
    t = np.arange(1, rounds + 1)
    gamma = 1 / (network.gain @ alpha)
    return Plan("uneven", network.nodes, alpha, gamma, step * t**-0.1, pull / t)


def spread_states(nodes):
    return np.random.default_rng(0).uniform(-0.9, 1.0, nodes)


def simulate(plans, network, channel, start=None, **options):
    """Run the engine with values that are their own states."""
    start = spread_states(network.size) if start is None else start
    return monte_carlo(plans, network, channel, start, value_range=ValueRange(-1, 1), **options)
