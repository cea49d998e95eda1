"""The paper's Algorithm 1: two semidefinite programs in turn, over alpha and over gamma.

Balance leaves each program only a common factor to choose, so this rescales its start and no
more. It is here to reproduce the paper; ``direct`` does better.
"""

import cvxpy as cp
import numpy as np

from airmean.core.power.mixing import PowerControl, balancing_gamma, link_weights
from airmean.core.power.sdp import minimize_norm, solver_for
from airmean.core.types import Floats

_EPSILON = 1e-4  # Relative, since gamma's size depends on the gains'.
_MOST_PASSES = 10


def alternating_minimization(
    gain: Floats, *, alpha_max: float, gamma_max: float | None
) -> PowerControl:
    """Run Algorithm 1 from uniform alpha and the gamma that balances it."""
    method = f"Algorithm 1, {solver_for(len(gain))}"
    gamma_cap = np.inf if gamma_max is None else gamma_max
    alpha = np.full(len(gain), alpha_max)
    gamma = balancing_gamma(gain, alpha)
    gamma *= min(gamma_cap, 1 / link_weights(gain, alpha, gamma).sum(axis=1).max())
    for _ in range(_MOST_PASSES):
        alpha_factor = _best_factor(link_weights(gain, alpha, gamma), alpha_max / alpha, axis=1)
        alpha = np.minimum(alpha * alpha_factor, alpha_max)
        gamma_factor = _best_factor(link_weights(gain, alpha, gamma), gamma_cap / gamma, axis=0)
        gamma = np.minimum(gamma * gamma_factor, gamma_cap)
        if max(abs(alpha_factor - 1), abs(gamma_factor - 1)) < _EPSILON:
            break
    return PowerControl(alpha, gamma, method)


def _best_factor(weights: Floats, room: Floats, *, axis: int) -> float:
    """Solve for a factor on each sender's (axis 1) or listener's (axis 0) weights, up to room."""
    factors = cp.Variable(len(weights), nonneg=True)
    scaled = weights @ cp.diag(factors) if axis else cp.diag(factors) @ weights
    excess = (scaled - scaled.T) @ np.ones(len(weights))
    balanced = cp.multiply(excess, 1 / weights.sum(axis=1))[1:] == 0  # The first row follows.
    minimize_norm(scaled, [balanced, factors <= np.minimum(room, 1e3)])
    # The factors differ only by the solver's tolerance. One for all keeps balance and caps exact.
    return float(min(np.median(np.asarray(factors.value)), room.min()))
