"""The search for a ``tuned`` plan: L-BFGS over every node's power and the steps' knots at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airmean.core.channel import Channel
from airmean.core.descent import descend
from airmean.core.forecast.steps import Steps, stretch_edges
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.power.mixing import equalizing_alpha, widest_gamma
from airmean.core.tuning.knots import BOUNDS, first_guesses, steps_at
from airmean.core.tuning.objective import Modes, log_final_error
from airmean.core.types import Floats

_FREE_POWER_NODES = 64  # Past this, alpha only chooses between uniform and equalized.
_LEAST_LOG_ALPHA = np.log(1e-6)
_NUDGE = 1e-6


def tune(
    network: Network,
    channel: Channel,
    *,
    rounds: int,
    alpha_max: float,
    gamma_max: float | None = None,
) -> Plan:
    """Choose alpha, gamma, zeta and eta for the least expected final CE.

    ``gamma_max`` caps zeta[t] gamma_n. The scheme has no such cap, as gamma is only a product in
    software; the argument lets a study show what lifting it buys.
    """
    search = _Search(network.gain, channel, rounds, alpha_max, gamma_max or np.inf)
    equalized = np.maximum(np.log(equalizing_alpha(network.gain)), _LEAST_LOG_ALPHA)
    starts = [search.fit_steps(power * equalized) for power in (0.0, 0.5, 1.0)]
    if network.size > _FREE_POWER_NODES:
        return search.plan(min(starts, key=_loss), network.nodes)
    best = min((search.fit_all(start, evaluations=30) for start in starts), key=_loss)
    return search.plan(search.fit_all(best, evaluations=120), network.nodes)


class _Point(NamedTuple):
    loss: float
    log_alpha: Floats
    knots: Floats


def _loss(point: _Point) -> float:
    return point.loss


@dataclass(frozen=True)
class _Search:
    gain: Floats
    channel: Channel
    rounds: int
    alpha_max: float
    gamma_max: float

    def fit_steps(self, log_alpha: Floats) -> _Point:
        """Find good steps for fixed powers."""
        modes = self._modes(log_alpha)
        guesses = first_guesses(max(modes.rates[1], 1e-15), self.rounds)
        guess = guesses[np.argmin(self._losses(modes, guesses))]
        evaluations = 15 if len(log_alpha) <= _FREE_POWER_NODES else 100
        loss, knots = _descend(lambda tried: self._losses(modes, tried), guess, BOUNDS, evaluations)
        return _Point(loss, log_alpha, knots)

    def fit_all(self, start: _Point, *, evaluations: int) -> _Point:
        """Move the powers and the steps together."""
        size = len(start.log_alpha)

        def losses(tried: Floats) -> Floats:
            # Only the first rows differ in alpha, and modes are the costly part.
            modes = [self._modes(row) for row in tried[: size + 1, :size]]
            return self._losses(Modes.stack(modes + modes[:1] * len(BOUNDS)), tried[:, size:])

        bounds = [(_LEAST_LOG_ALPHA, 0.0)] * size + BOUNDS
        loss, found = _descend(losses, np.append(start.log_alpha, start.knots), bounds, evaluations)
        return _Point(loss, found[:size], found[size:])

    def plan(self, point: _Point, nodes: tuple[str, ...]) -> Plan:
        """Write a point out, with gamma at the scale where its spectral gap is widest."""
        log_alpha = point.log_alpha - point.log_alpha.max()
        modes, alpha = self._modes(log_alpha), self.alpha_max * np.exp(log_alpha)
        zeta, eta = self._steps(modes, point.knots, np.arange(1.0, self.rounds + 1))
        gamma = widest_gamma(self.gain, alpha, self.gamma_max)
        zeta *= modes.largest_gamma / gamma.max()
        return Plan("tuned", nodes, alpha, gamma, zeta, eta, "least forecast error")

    def _modes(self, log_alpha: Floats) -> Modes:
        return Modes.of(self.gain, self.alpha_max * np.exp(log_alpha), self.channel, self.rounds)

    def _steps(self, modes: Modes, knots: Floats, t: Floats) -> tuple[Floats, Floats]:
        zeta, eta = steps_at(knots, t, self.rounds)
        return np.minimum(zeta, self.gamma_max / modes.largest_gamma), eta

    def _losses(self, modes: Modes, knots: Floats) -> Floats:
        edges = stretch_edges(self.rounds, growth=0.35)
        zeta, eta = self._steps(modes, knots, (edges[:-1] + edges[1:] + 1) / 2)
        return log_final_error(modes, Steps(edges, zeta, zeta**2, eta))


def _descend(
    losses: Callable[[Floats], Floats],
    start: Floats,
    bounds: list[tuple[float, float]],
    evaluations: int,
) -> tuple[float, Floats]:
    """Run L-BFGS, with each gradient from one batch: the point, then each of its nudges."""
    nudges = _NUDGE * np.eye(len(start) + 1, len(start), -1)

    def with_gradient(point: Floats) -> tuple[float, Floats]:
        found = losses(point + nudges)
        return found[0], (found[1:] - found[0]) / _NUDGE

    return descend(with_gradient, start, bounds, evaluations=evaluations)
