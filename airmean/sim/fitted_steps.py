"""The two scales of a paper's scheme that give the least predicted error on a channel.

As for ``tuned``, that error is the one for values that are uniform in the range. The forecast finds
the scales. If they make the first steps so large that clipping matters, trial simulations go on
from there.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from airmean.channel.channel import Channel
from airmean.core.mixing import laplacian
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.planning.disturbance import Disturbance
from airmean.planning.objective import VALUE_VARIANCE, FinalError, Modes
from airmean.planning.recursion import Steps, remaining
from airmean.sim.predict import trial_simulation, uniform_starts

# Steps are in units of the fastest mode's rate here, and pulls in units of 1 / rounds at the end.
_UNSTABLE_STEP = 2.0
_LARGE_STEP = 0.7  # From about here on, the forecast is too cautious.
_DECADES = 7  # Searched below the unstable step. Only links lost in the noise need so many.
_LEAST_PULL, _TRIED_PULLS = 1e-3, (0.15, 0.5)
_GRID, _REFINEMENTS = 9, 4  # Each refinement narrows the grid to a quarter.
_STARTS = 12  # As many as a trial simulation takes.
_LARGER_STEPS = (1.0, 1.4, 2.0, 2.8, 4.0)
_NEAR_STEPS, _NEAR_PULLS = (0.84, 1.0, 1.19), (0.6, 1.0, 1.7)

_Scales = tuple[float, float]


def fit_steps(plan: Plan, network: Network, channel: Channel, *, schedule_seed: int) -> Plan:
    """Scale the steps of a plan, whose scales are 1, and note the new ones in its ``method``."""
    with threadpool_limits(1):  # So that every machine finds the same plan.
        errors = _ScaledErrors(plan, network.gain, channel)
        scales = _least_forecast(plan, errors)
    if channel.model.predictable and scales[0] * plan.zeta[0] * errors.fastest_rate > _LARGE_STEP:
        scales = _least_simulated(plan, scales, network, channel, schedule_seed)
    zeta_scale, eta_scale = (float(f"{scale:.3g}") for scale in scales)
    noted = f"zeta_scale {zeta_scale:g}" + f" and eta_scale {eta_scale:g}" * bool(plan.eta.any())
    return replace(_scaled(plan, (zeta_scale, eta_scale)), method=f"{plan.method}; fitted {noted}")


def _scaled(plan: Plan, scales: _Scales) -> Plan:
    return replace(plan, zeta=scales[0] * plan.zeta, eta=scales[1] * plan.eta)


def _least_forecast(plan: Plan, errors: "_ScaledErrors") -> _Scales:
    """Search a grid that narrows, since the error has both flat stretches and cliffs."""
    # The steps fall, so one that is too large at first may do for most of the run.
    early = plan.rounds // 10
    most_zeta = _UNSTABLE_STEP / (errors.fastest_rate * plan.zeta[early])
    least_eta = most_eta = 1.0
    if plan.eta.any():
        least_eta, most_eta = _LEAST_PULL / (plan.rounds * plan.eta[-1]), 1 / plan.eta[early]
    low, high = np.log([[most_zeta / 10**_DECADES, least_eta], [most_zeta, most_eta]])
    for count in 2 * _GRID, *[_GRID] * _REFINEMENTS:
        grid = np.array(list(product(*map(np.unique, np.linspace(low, high, count).T))))
        best, cell = grid[np.argmin(errors.at(*np.exp(grid).T))], (high - low) / (count - 1)
        low, high = np.maximum(best - cell, low), np.minimum(best + cell, high)
    return float(np.exp(best[0])), float(np.exp(best[1]))


def _least_simulated(
    plan: Plan, start: _Scales, network: Network, channel: Channel, schedule_seed: int
) -> _Scales:
    """Try larger steps than the forecast dares, and then the neighbours of the best."""
    starts = _even_starts(network.size)
    if channel.model.on_radios:  # NumPy takes hardly longer for a vector than for one number.
        starts = starts.T[None]

    def best_of(zetas: Floats, etas: Floats, *, otherwise: _Scales) -> _Scales:
        tried = product(zetas.tolist(), etas.tolist() if plan.eta.any() else [1.0])
        plans = {_scaled(plan, scales): scales for scales in tried}
        curves = trial_simulation(list(plans), network, channel, starts, schedule_seed)
        return plans[min(curves, key=lambda each: curves[each][-1])] if curves else otherwise

    pulls = np.divide(_TRIED_PULLS, plan.rounds * plan.eta[-1] or 1.0)
    zeta, eta = best = best_of(
        np.multiply(start[0], _LARGER_STEPS), np.append(start[1], pulls), otherwise=start
    )
    return best_of(np.multiply(zeta, _NEAR_STEPS), np.multiply(eta, _NEAR_PULLS), otherwise=best)


def _even_starts(nodes: int) -> Floats:
    """Give (cases, nodes) states that stir all modes alike, as a few random ones would not."""
    left, _, right = np.linalg.svd(uniform_starts(nodes)[:_STARTS], full_matrices=False)
    starts = left @ right
    return np.asarray(starts * np.sqrt(VALUE_VARIANCE / np.mean(starts**2))).clip(-1, 1)


class _ScaledErrors:
    """The forecast of a plan's last CE², for many factors on its steps at once."""

    def __init__(self, plan: Plan, gain: Floats, channel: Channel) -> None:
        live = plan.weights == "live"
        air = Disturbance(gain, plan.alpha, plan.gamma, channel, plan.rounds, live=live)
        self.fastest_rate = float(air.rates[-1])
        self._steps, self._modes = Steps.of(plan, growth=0.35), Modes.of(air)
        # Uniform powers leave measured links unbalanced, which live weights would mend.
        self._rates, shapes = np.linalg.eig(laplacian(air.weights))
        self._to_mean = shapes.mean(axis=0)[:, None] * np.linalg.inv(shapes)
        self._unbalanced = not live

    def at(self, zeta_scale: Floats, eta_scale: Floats) -> Floats:
        """Give (cases,) CE² for (cases,) factors."""
        unit, zeta_scale = self._steps, zeta_scale[:, None]
        zeta, squared = zeta_scale * unit.zeta, zeta_scale**2 * unit.zeta_squared
        steps = Steps(unit.edges, zeta, squared, eta_scale[:, None] * unit.eta)
        with np.errstate(over="ignore", invalid="ignore"):
            # How much each node's value counts in the mean at the end.
            counts = (remaining(steps, self._rates)[:, -1] @ self._to_mean).real
            bias = VALUE_VARIANCE * ((counts - 1 / len(self._rates)) ** 2).sum(axis=1)
            error = np.exp(FinalError(self._modes, steps).log) + self._unbalanced * bias
        return np.where(np.isnan(error), np.inf, error)
