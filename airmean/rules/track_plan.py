"""The plan of ``track``: the powers, and the two constant steps, of the least steady error.

In a mode that mixing shrinks at the rate r, three errors remain. The leak holds the nodes apart by
eta / (eta + zeta r) of their readings' spread. They lag behind a reading that moves by d in a round
by d / (eta + zeta r). And each round lets in zeta times its noise. Mixing cannot repair the mean,
so there only the leak keeps the noise from adding up.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from airmean.channel.channel import Channel
from airmean.core.mixing import balancing_gamma, equalizing_alpha
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.planning.disturbance import Disturbance
from airmean.planning.power import direct_search

# No plan may depend on the readings, so these stand for them, as states in [-1, 1].
_SPREAD = 0.3  # Their RMS distance from their mean.
_CENTRE = 0.4  # Their mean's distance from the middle of the range.

_HORIZON_ROUNDS = 3000  # A room's changes are summed over so long a run, however long it is.
_ZETAS = np.geomspace(1e-4, 1.0, 61)  # For weights whose largest row sums to 1.
# With the least leak, the error has settled after some 2,000 rounds.
_ETAS = np.geomspace(1e-3, 0.5, 36)


def plan_track(
    network: Network, channel: Channel, *, rounds: int, alpha_max: float, change_rate: float
) -> Plan:
    """Try powers from uniform to those of the widest gap, each with a grid of steps."""
    network.require_connected()
    gain, live = network.gain, channel.model.measures_links
    change = 2 * change_rate * channel.bench.round_s
    with threadpool_limits(1):  # So that every machine finds the same plan.
        widest = direct_search(gain, alpha_max=1.0, gamma_max=None).alpha
        shapes = [widest**power for power in (0, 0.25, 0.5, 0.75, 1)] + [equalizing_alpha(gain)]
        tried = []
        for alpha in alpha_max * np.array(shapes):
            gamma = balancing_gamma(gain, alpha)
            gamma /= (gamma * (gain @ alpha)).max()
            noise = Disturbance(gain, alpha, gamma, channel, _HORIZON_ROUNDS, live=live)
            errors = _steady_errors(noise, change)
            row, column = np.unravel_index(errors.argmin(), errors.shape)
            tried.append((errors.min(), alpha, gamma, _ZETAS[row], _ETAS[column]))
    _, alpha, gamma, zeta, eta = min(tried, key=lambda each: each[0])
    return Plan(
        "tuned",
        network.nodes,
        alpha,
        gamma,
        np.full(rounds, zeta),
        np.full(rounds, eta),
        "least steady error of track",
        "live" if live else "sounded",
    )


def _steady_errors(noise: Disturbance, change: float) -> Floats:
    """Give (zetas, etas) the steady CE², where each reading moves by ``change`` in a round."""
    zeta, eta = _ZETAS[:, None, None], _ETAS[:, None]
    added = noise.noise(_CENTRE) + noise.lasting_interference(_CENTRE)
    pull = eta + zeta * noise.rates[1:]
    held_apart = ((eta * _SPREAD) ** 2 + change**2) / (len(added) * pull**2)

    # Fading and half duplex turn differences into noise, which is taken to stay in its mode.
    stirred = zeta**2 * noise.coupling[1:, 1:].sum(axis=0)
    shrunk = pull * (2 - pull) - stirred
    random = (zeta**2 * added[1:] + stirred * held_apart) / np.maximum(shrunk, 1e-30)
    apart = held_apart + random

    zeta, eta = zeta[..., 0], eta[..., 0]
    wander = zeta**2 * (added[0] + apart @ noise.coupling[0, 1:]) / (eta * (2 - eta))
    push = noise.steady_push(_CENTRE) + held_apart @ noise.from_gain_errors(noise.modes[:, 1:])
    return np.asarray(apart.sum(axis=-1) + wander + (zeta / eta) ** 2 * push)
