"""Power control and signal scaling (PCSS): alpha and gamma for the widest spectral gap.

Balance fixes gamma up to a factor once alpha is given, so alpha is the only real freedom. The
search runs BFGS from several starts, on a gap whose extreme eigenvalues are smoothed less and
less. The problem is not convex: ``bound`` says how far from the best a result can be.
"""

from collections.abc import Callable

import numpy as np

from airmean.core.mixing import (
    PowerControl,
    balancing_gamma,
    equalizing_alpha,
    is_symmetric,
    laplacian,
    link_weights,
    spectral_gap,
    through_balance,
    widest_gamma,
)
from airmean.core.units import Floats
from airmean.planning.descent import descend

_LOWEST_LOG_ALPHA = np.log(1e-8)
_SMALL_NETWORK = 100  # Nodes up to which many starts and the final polish are cheap.

_Objective = Callable[[Floats, Floats, float, float], tuple[float, Floats]]


def direct_search(gain: Floats, *, alpha_max: float, gamma_max: float | None) -> PowerControl:
    """Find the balanced alpha and gamma within the caps that make the spectral gap widest."""
    size, unit = len(gain), gain.max()
    # Dropping the last bits makes the search take the very same path at any scale of the gains.
    mantissa, exponent = np.frexp(gain / unit)
    shape = np.ldexp(np.round(mantissa, 6), exponent)
    cap = np.inf if gamma_max is None else float(f"{gamma_max * alpha_max * unit:.9g}")

    def finish(log_alpha: Floats) -> PowerControl:
        alpha = alpha_max * np.exp(log_alpha - log_alpha.max())
        return PowerControl(alpha, widest_gamma(gain, alpha, gamma_max), "direct search")

    def improve(objective: _Objective, start: Floats, sharpness: float) -> tuple[float, Floats]:
        bounds = [(_LOWEST_LOG_ALPHA, 0.0)] * size + [(-30.0, 0.0)] * (len(start) - size)
        return descend(
            lambda point: objective(point, shape, cap, sharpness),
            start,
            bounds,
            evaluations=int(np.clip(12_000 / size, 10, 100)),
        )

    def refine(start: Floats) -> tuple[float, Floats]:
        return improve(_ratio_loss, improve(_ratio_loss, start, 6)[1], 30)

    equal = np.log(equalizing_alpha(shape))
    starts = [equal / 2]
    if size <= _SMALL_NETWORK:
        rng = np.random.default_rng(0)
        starts += [equal, np.zeros(size), *(equal / 2 - rng.exponential(1.5, (5, size)))]
    _, best = min(map(refine, starts), key=lambda found: found[0])
    _, best = improve(_ratio_loss, best, 300)
    # Uniform alpha is where Algorithm 1 ends, so the search is never worse.
    candidates = [finish(np.zeros(size)), finish(best)]
    if size <= _SMALL_NETWORK and not is_symmetric(gain):
        reach = candidates[-1].gamma.max() * alpha_max * unit
        point = np.append(best - best.max(), np.round(np.log(reach / _ceiling(shape, cap)), 4))
        for sharpness in 30, 300:
            _, point = improve(_norm_loss, point, sharpness)
        candidates.append(finish(point[:-1]))
    return max(candidates, key=lambda found: spectral_gap(gain, found.alpha, found.gamma))


def _ratio_loss(
    log_alpha: Floats, gain: Floats, cap: float, sharpness: float
) -> tuple[float, Floats]:
    """Give minus the log of the gap at the best scale of gamma, and its gradient.

    With the extreme rates l_2 and l_N of the symmetric part of L, the best scale is
    min(2 / (l_2 + l_N), cap), and the gap is l_2 times it: exactly so, for symmetric gains.
    """
    weights, gamma_top, gamma_shares = _weights(log_alpha, gain, sharpness)
    rates, modes = np.linalg.eigh(laplacian((weights + weights.T) / 2))
    rates, modes = np.maximum(rates[1:], 1e-14 * rates[-1]), modes[:, 1:]
    minus_slowest, slow_shares = _soft_max(-np.log(rates), sharpness)
    fastest, fast_shares = _soft_max(np.log(rates), sharpness)
    total = np.logaddexp(-minus_slowest, fastest)
    limits = np.array([total - np.log(2), gamma_top - np.log(cap)])
    inverse_scale, (by_rates, by_cap) = _soft_max(limits, sharpness)

    fast_part = np.exp(fastest - total)
    by_log_rate = by_rates * (fast_part * fast_shares + (1 - fast_part) * slow_shares) - slow_shares
    by_laplacian = (modes * (by_log_rate / rates)) @ modes.T
    diagonal = np.diag(by_laplacian)
    by_weights = (diagonal[:, None] + diagonal) / 2 - by_laplacian
    gradient = through_balance(weights, by_weights, by_cap * gamma_shares)
    return minus_slowest + inverse_scale, gradient


def _norm_loss(point: Floats, gain: Floats, cap: float, sharpness: float) -> tuple[float, Floats]:
    """Give the smoothed ||W - 11'/N|| itself and its gradient, at (log alpha, log of the scale)."""
    weights, gamma_top, gamma_shares = _weights(point[:-1], gain, sharpness)
    weights *= _ceiling(gain, cap) * np.exp(point[-1] - gamma_top)
    size = len(gain)
    left, norms, right = np.linalg.svd(np.eye(size) - laplacian(weights) - 1 / size)
    norm, shares = _soft_max(norms, 3 * sharpness)
    by_matrix = (left * shares) @ right
    by_weights = by_matrix - np.diag(by_matrix)[:, None]
    by_scale = (by_weights * weights).sum()
    return norm, np.append(through_balance(weights, by_weights, -by_scale * gamma_shares), by_scale)


def _ceiling(gain: Floats, cap: float) -> float:
    """Give the largest gamma that the polish may try: the cap, or one that never binds."""
    return float(min(cap, 1e6 / gain.sum(axis=1).min()))


def _weights(log_alpha: Floats, gain: Floats, sharpness: float) -> tuple[Floats, float, Floats]:
    """Give the balanced weights, the smoothed largest log gamma, and the latter's gradient."""
    alpha = np.exp(log_alpha)
    gamma = balancing_gamma(gain, alpha)
    return link_weights(gain, alpha, gamma), *_soft_max(np.log(gamma), 3 * sharpness)


def _soft_max(numbers: Floats, sharpness: float) -> tuple[float, Floats]:
    """Give a smooth maximum, and its gradient: shares that sum to 1."""
    top = numbers.max()
    shares = np.exp(sharpness * (numbers - top))
    total = shares.sum()
    return float(top + np.log(total) / sharpness), shares / total
