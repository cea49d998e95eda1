"""The search for a ``tuned`` plan: BFGS over every node's power and the steps' knots at once.

A *knot vector* holds log zeta, then the pull theta, at each of the fractions ``KNOTS`` of the run.
The pull gives eta = theta / (t + theta): about theta / t, and never as much as 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.choices import Weights
from airmean.core.mixing import equalizing_alpha, widest_gamma
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.planning.descent import descend
from airmean.planning.objective import FinalError, Modes
from airmean.planning.recursion import Steps, stretch_edges

# Dense at both ends: the start fixes how much is at stake, the end how much noise is left.
KNOTS = np.array([0, 0.004, 0.02, 0.08, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99, 1])

_LEAST_LOG_ZETA = np.log(1e-40)
# zeta is in units of the fastest mode's rate here, which would grow from 2 on.
BOUNDS = [(_LEAST_LOG_ZETA, np.log(1.8))] * len(KNOTS) + [(0.0, 30.0)] * len(KNOTS)

_FREE_POWER_NODES = 64  # Past this, alpha only chooses between uniform and equalized.
_LEAST_LOG_ALPHA = np.log(1e-6)
_AS_GOOD = 0.02  # Two log errors that differ by less are not told apart.
_HOPELESS = 200.0  # The log error beyond which a trial step is only known to be too long.


def interpolation(t: Floats, rounds: int) -> Floats:
    """Give (knots, len(t)) the weight of each knot in each of the rounds t."""
    position = _position(t, rounds)
    return np.asarray(np.maximum(1 - np.abs(position - np.arange(len(KNOTS))[:, None]), 0.0))


def steps_at(knots: Floats, t: Floats, rounds: int) -> tuple[Floats, Floats]:
    """Give zeta and eta in the rounds t, for (..., 2 x knots) knot vectors."""
    position = _position(t, rounds)
    before = np.minimum(position.astype(int), len(KNOTS) - 2)
    late = position - before
    log_zeta, pull = (
        (1 - late) * heights[..., before] + late * heights[..., before + 1]
        for heights in np.split(knots, 2, axis=-1)
    )
    return np.exp(log_zeta), pull / (t + pull)


def first_guesses(slowest_rate: float, rounds: int) -> Floats:
    """Give (guesses, 2 x knots) plain shapes: a power of t with a taper, and a pull that ends."""
    fraction = np.maximum(KNOTS, 0.02)
    taper = np.minimum(1, 0.1 + 10 * (1 - fraction))
    guesses = []
    # zeta x rate x rounds for the slowest mode. The first few suit links that are lost in noise.
    for mixing in 1e-35, 1e-25, 1e-16, 1e-8, *np.geomspace(1e-3, 30, 10):
        for slope in -0.5, 0.0, 0.5:
            zeta = np.minimum(mixing * fraction**slope / (slowest_rate * rounds), 0.5) * taper
            log_zeta = np.maximum(np.log(zeta), _LEAST_LOG_ZETA)
            guesses += [np.append(log_zeta, pull * (fraction < 0.7)) for pull in (0.05, 0.6)]
    return np.array(guesses)


def _position(t: Floats, rounds: int) -> Floats:
    """Give where each round lies among the knots: 2.5 is midway from the third to the fourth."""
    return np.interp(_warp((t - 0.5) / rounds), _warp(KNOTS), np.arange(len(KNOTS)))


def _warp(fraction: Floats) -> Floats:
    """Stretch both ends of the run, so that a straight line there is a power law."""
    return np.asarray(np.log(fraction + KNOTS[1]) - np.log(1 - fraction + KNOTS[1]))


def tune(
    network: Network,
    channel: Channel,
    *,
    rounds: int,
    alpha_max: float,
    gamma_max: float | None = None,
    weights: Weights = "sounded",
) -> Plan:
    """Choose alpha, gamma, zeta and eta for the least expected final CE.

    ``gamma_max`` caps zeta[t] gamma_n. The scheme has no such cap, as gamma is only a product in
    software; the argument lets a study show what lifting it buys.
    """
    search = _Search(network, channel, rounds, alpha_max, gamma_max or np.inf, weights)
    equalized = np.maximum(np.log(equalizing_alpha(network.gain)), _LEAST_LOG_ALPHA)
    shapes = [power * equalized for power in (0.0, 0.5, 1.0)]
    if network.size > _FREE_POWER_NODES:
        return search.plan(min((search.fit_steps(each, 100) for each in shapes), key=_loss))
    best = min((search.fit_all(search.fit_steps(each, 10), 22) for each in shapes), key=_loss)
    best = search.fit_all(best, 70)
    # Steps that suited the first powers can trap the search: a zeta near 0 has no gradient in its
    # log. Plain steps that do about as well on the powers found are the sign of that.
    afresh = search.fit_steps(best.log_alpha, 15)
    if afresh.loss < best.loss + _AS_GOOD:
        best = min(best, search.fit_all(afresh, 40), key=_loss)
    return search.plan(best)


class _Point(NamedTuple):
    loss: float
    log_alpha: Floats
    knots: Floats


def _loss(point: _Point) -> float:
    return point.loss


class _Search:
    def __init__(
        self,
        network: Network,
        channel: Channel,
        rounds: int,
        alpha_max: float,
        gamma_max: float,
        weights: Weights,
    ) -> None:
        self._network, self._channel, self._rounds = network, channel, rounds
        self._alpha_max, self._gamma_max, self._weights = alpha_max, gamma_max, weights
        self._edges = stretch_edges(rounds, growth=0.35)
        self._middles = (self._edges[:-1] + self._edges[1:] + 1) / 2
        self._interpolation = interpolation(self._middles, rounds)

    def fit_steps(self, log_alpha: Floats, evaluations: int) -> _Point:
        """Find good steps for fixed powers, from the best of some plain shapes."""
        modes, _ = self._modes(log_alpha)
        guesses = first_guesses(max(modes.rates[1], 1e-15), self._rounds)
        guess = guesses[np.argmin(FinalError(modes, self._steps(modes, guesses)).log)]
        loss, knots = descend(
            lambda tried: self._slopes(modes, tried)[:2], guess, BOUNDS, evaluations=evaluations
        )
        return _Point(loss, log_alpha, knots)

    def fit_all(self, start: _Point, evaluations: int) -> _Point:
        """Move the powers and the steps together."""
        bounds = [(_LEAST_LOG_ALPHA, 0.0)] * self._network.size + BOUNDS
        point = np.append(start.log_alpha, start.knots)
        loss, found = descend(self.loss_and_gradient, point, bounds, evaluations=evaluations)
        return _Point(loss, *np.split(found, [self._network.size]))

    def loss_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Give the objective and its gradient at log alpha followed by the knots."""
        size = self._network.size
        modes, to_log_alpha = self._modes(point[:size])
        loss, by_knots, by_modes = self._slopes(modes, point[size:])
        by_log_alpha = np.zeros(size) if by_modes is None else to_log_alpha(by_modes)
        return loss, np.concatenate([by_log_alpha, by_knots])

    def plan(self, point: _Point) -> Plan:
        """Write a point out, with gamma at the scale where its spectral gap is widest."""
        log_alpha = point.log_alpha - point.log_alpha.max()
        (modes, _), alpha = self._modes(log_alpha), self._alpha_max * np.exp(log_alpha)
        zeta, eta = steps_at(point.knots, np.arange(1.0, self._rounds + 1), self._rounds)
        gamma = widest_gamma(self._network.gain, alpha, self._gamma_max)
        zeta = np.minimum(zeta * modes.largest_gamma, self._gamma_max) / gamma.max()
        nodes = self._network.nodes
        return Plan("tuned", nodes, alpha, gamma, zeta, eta, "least forecast error", self._weights)

    def _modes(self, log_alpha: Floats) -> tuple[Modes, Callable[[Modes], Floats]]:
        alpha, live = self._alpha_max * np.exp(log_alpha), self._weights == "live"
        return Modes.with_slopes(self._network.gain, alpha, self._channel, self._rounds, live=live)

    def _steps(self, modes: Modes, knots: Floats) -> Steps:
        heights = knots.reshape(*knots.shape[:-1], 2, -1) @ self._interpolation
        zeta = np.minimum(np.exp(heights[..., 0, :]), self._gamma_max / modes.largest_gamma)
        pull = heights[..., 1, :]
        return Steps(self._edges, zeta, zeta**2, pull / (self._middles + pull))

    def _slopes(self, modes: Modes, knots: Floats) -> tuple[float, Floats, Modes | None]:
        """Give the objective, and its derivatives with respect to the knots and the modes."""
        steps = self._steps(modes, knots)
        error = FinalError(modes, steps)
        if error.log > _HOPELESS:
            return _HOPELESS, np.zeros_like(knots), None
        by = error.slopes()
        by_log_zeta = by.zeta * steps.zeta
        capped = steps.zeta >= self._gamma_max / modes.largest_gamma
        by_largest_gamma = -by_log_zeta[capped].sum() / modes.largest_gamma
        by_pull = by.eta * (1 - steps.eta) ** 2 / self._middles
        by_knots = np.array([by_log_zeta * ~capped, by_pull]) @ self._interpolation.T
        return float(error.log), by_knots.ravel(), replace(by.modes, largest_gamma=by_largest_gamma)
