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
from airmean.planning.descent import by_differences, descend
from airmean.planning.disturbance import Disturbance
from airmean.planning.power import direct_search

# No plan may depend on the readings, so these stand for them, as states in [-1, 1].
_SPREAD = 0.4  # Their RMS distance from their mean.
_CENTRE = 0.4  # Their mean's distance from the middle of the range.

_HORIZON_ROUNDS = 3000  # A room's changes are summed over so long a run, however long it is.
_LOG_ZETAS = np.linspace(np.log(1e-5), 0, 50)  # For weights whose largest row sums to 1.
# With the least leak, the error has settled after some 2,000 rounds.
_LOG_ETAS = np.linspace(np.log(1e-3), np.log(0.5), 25)
_LEAST_LOG_ALPHA = np.log(1e-6)
_FREE_POWER_NODES = 24  # Up to so many, the descent takes about a second.
_EVALUATIONS = 40
_NUDGE = 1e-5  # For the gradient, by finite differences.


def plan_track(
    network: Network, channel: Channel, *, rounds: int, alpha_max: float, change_rate: float
) -> Plan:
    """Take the best of some plain powers, each with a grid of steps, and descend from there."""
    network.require_connected()
    gain, live = network.gain, channel.model.measures_links
    change = 2 * change_rate * channel.bench.round_s

    def disturbance(log_alpha: Floats) -> Disturbance:
        alpha = alpha_max * np.exp(log_alpha)
        gamma = balancing_gamma(gain, alpha)
        gamma /= (gamma * (gain @ alpha)).max()
        return Disturbance(gain, alpha, gamma, channel, _HORIZON_ROUNDS, live=live)

    def with_best_steps(log_alpha: Floats) -> tuple[float, Floats]:
        steps = np.reshape(np.meshgrid(_LOG_ZETAS, _LOG_ETAS), (2, -1)).T
        errors = _log_errors(disturbance(log_alpha), change, steps)
        return errors.min(), np.append(log_alpha, steps[errors.argmin()])

    def losses(points: Floats) -> Floats:
        return np.hstack([_log_errors(disturbance(p[:-2]), change, p[None, -2:]) for p in points])

    with threadpool_limits(1):  # So that every machine finds the same plan.
        widest = np.log(direct_search(gain, alpha_max=1.0, gamma_max=None).alpha)
        shapes = [power * widest for power in (0, 0.5, 1)] + [np.log(equalizing_alpha(gain))]
        _, best = min(map(with_best_steps, shapes), key=lambda found: found[0])
        if network.size <= _FREE_POWER_NODES:
            bounds = [(_LEAST_LOG_ALPHA, 0.0)] * network.size
            bounds += [(steps[0], steps[-1]) for steps in (_LOG_ZETAS, _LOG_ETAS)]
            _, best = descend(
                by_differences(losses, _NUDGE), best, bounds, evaluations=_EVALUATIONS
            )
        log_alpha, (zeta, eta) = best[:-2] - best[:-2].max(), np.exp(best[-2:])
        gamma = disturbance(log_alpha).gamma
    return Plan(
        "tuned",
        network.nodes,
        alpha_max * np.exp(log_alpha),
        gamma,
        np.full(rounds, zeta),
        np.full(rounds, eta),
        "least steady error of track",
        "live" if live else "sounded",
    )


def _log_errors(noise: Disturbance, change: float, steps: Floats) -> Floats:
    """Give (cases,) the log of the steady CE², for (cases, 2) the logs of zeta and eta.

    ``change`` is how far each reading moves in a round.
    """
    zeta, eta = np.exp(steps.T[..., None])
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
    return np.asarray(np.log(apart.sum(axis=-1) + wander + (zeta / eta) ** 2 * push))
