"""The mean mixing matrix W = I - L that a choice of alpha and gamma gives.

Off the diagonal W holds the *weights* gamma_n beta_nm alpha_m. Its rows always sum to 1. When its
columns do too it is *balanced*, and mixing keeps the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from airmean.core.units import Floats

_GOLDEN = (5**0.5 - 1) / 2
_LARGE_NETWORK = 200  # From about here, one spectral gap takes long enough to count.


@dataclass(frozen=True, eq=False)
class PowerControl:
    """Transmit powers in mW, receive scalings in 1/mW, and how they were found."""

    alpha: Floats
    gamma: Floats
    method: str


def link_weights(gain: Floats, alpha: Floats, gamma: Floats) -> Floats:
    """Give (listener, sender) gamma_n beta_nm alpha_m."""
    return np.asarray(gamma[:, None] * gain * alpha)


def laplacian(weights: Floats) -> Floats:
    """Give L = diag(row sums) - weights."""
    return np.asarray(np.diag(weights.sum(axis=1)) - weights)


def is_symmetric(matrix: Floats) -> bool:
    """Tell whether a matrix equals its transpose, up to rounding."""
    return bool((np.abs(matrix - matrix.T) <= 1e-12 * np.abs(matrix)).all())


def imbalance(weights: Floats) -> float:
    """Give the largest mismatch between a node's row and column sums, relative to its row sum."""
    return float(np.abs(weights.sum(axis=0) / weights.sum(axis=1) - 1).max())


def balancing_gamma(gain: Floats, alpha: Floats) -> Floats:
    """Give the gamma that balances W. It is unique up to a factor; its largest entry is 1.

    It is the left null vector of diag(beta alpha) - beta diag(alpha), and alpha itself when the
    gains are symmetric.
    """
    gamma: Floats = alpha / alpha.max()
    if is_symmetric(gain):
        return gamma
    size = len(alpha)
    # Solving for a correction keeps gamma's small entries as exact as its large ones.
    for _ in range(8):
        weights = link_weights(gain, alpha, gamma)
        system = np.eye(size) - weights.T / weights.sum(axis=1)[:, None] + 1 / size
        correction = np.linalg.solve(system, np.ones(size))
        gamma = gamma * np.maximum(correction, 1e-12)
        gamma /= gamma.max()
        if correction.min() > 1e-3:
            break
    return gamma


def through_balance(weights: Floats, by_weights: Floats, by_log_gamma: Floats) -> Floats:
    """Turn derivatives with respect to the weights and log gamma into those for log alpha.

    gamma follows alpha so that the weights stay balanced: L' dlog(gamma) = L dlog(alpha).
    """
    by_log_weights = by_weights * weights
    direct = by_log_weights.sum(axis=0)
    by_log_gamma = by_log_gamma + by_log_weights.sum(axis=1)
    if is_symmetric(weights):
        return np.asarray(direct + by_log_gamma)
    matrix, sums = laplacian(weights), weights.sum(axis=1)
    adjoint = np.linalg.solve(matrix / sums[:, None] + 1 / len(sums), by_log_gamma / sums)
    return np.asarray(direct + matrix.T @ adjoint)


def spectral_gap(gain: Floats, alpha: Floats, gamma: Floats) -> float:
    """Give 1 - ||W - 11'/N||, the least share of the disagreement that a full step removes."""
    size = len(alpha)
    residual = np.eye(size) - laplacian(link_weights(gain, alpha, gamma)) - 1 / size
    return float(1 - np.sqrt(max(np.linalg.eigvalsh(residual.T @ residual)[-1], 0.0)))


def widest_gamma(gain: Floats, alpha: Floats, gamma_max: float | None = None) -> Floats:
    """Give the balanced gamma within the cap that makes the gap widest, for this alpha."""
    gamma = balancing_gamma(gain, alpha)
    weights = link_weights(gain, alpha, gamma)
    rates = np.linalg.eigvalsh(laplacian((weights + weights.T) / 2))
    scale = 2 / (rates[1] + rates[-1])
    if not is_symmetric(weights):
        # The norm is convex in the scale, and past 2 / rates[-1] it exceeds 1.
        steps = 40 if len(alpha) <= _LARGE_NETWORK else 15
        scale = _golden_section(
            lambda s: spectral_gap(gain, alpha, s * gamma), 2 / rates[-1], steps
        )
    return gamma * float(scale if gamma_max is None else min(scale, gamma_max))


def _golden_section(function: Callable[[float], float], high: float, steps: int) -> float:
    """Find the peak of a concave function from 0 to ``high``. SciPy's takes longer to import."""
    ends, inner = (0.0, high), _GOLDEN * high
    best = function(inner)
    for _ in range(steps):
        near, far = sorted(ends, key=lambda end: abs(end - inner))
        tried = inner + (1 - _GOLDEN) * (far - inner)
        if (found := function(tried)) > best:
            ends, inner, best = (inner, far), tried, found
        else:
            ends = near, tried
    return inner


def equalizing_alpha(gain: Floats) -> Floats:
    """Give the alpha, with largest entry 1, under which all rows of weights have about one sum."""
    both_ways = (gain + gain.T) / gain.max()
    alpha = np.ones(len(gain))
    for _ in range(10):  # Sinkhorn's iteration, stopped early: its limit can silence a node.
        alpha = np.sqrt(alpha / (both_ways @ alpha))
    return np.asarray(alpha / alpha.max())
