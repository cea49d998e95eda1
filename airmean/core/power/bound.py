"""How wide the spectral gap could be under any power control, when gamma is capped."""

import numpy as np

from airmean.core.power.mixing import laplacian
from airmean.core.types import Floats

_MOST_SDP_NODES = 50


def gap_bound(gain: Floats, *, alpha_max: float, gamma_max: float) -> float:
    """Bound the gap of every balanced W with 0 <= W_nm <= alpha_max gamma_max beta_nm.

    No W mixes faster than the slowest mode of the network with every link at its limit. Up to 50
    nodes, a semidefinite program over all such W tightens that.
    """
    limits = np.minimum(alpha_max * gamma_max * gain, 1.0)  # A norm under 1 allows no more.
    bound = min(1.0, float(np.linalg.eigvalsh(laplacian((limits + limits.T) / 2))[1]))
    return min(bound, _relaxed_gap(limits)) if len(gain) <= _MOST_SDP_NODES else bound


def _relaxed_gap(limits: Floats) -> float:
    import cvxpy as cp

    from airmean.core.power.sdp import minimize_norm

    size = len(limits)
    shares = cp.Variable((size, size), nonneg=True)
    weights = cp.multiply(limits, shares)
    balanced = (weights - weights.T) @ np.ones(size) == 0
    dual = minimize_norm(weights, [balanced, shares <= 1])

    # Weak duality turns any multipliers into a true bound, however inexact the solver was.
    potential = np.asarray(balanced.dual_value)
    price = dual - np.diag(dual)[:, None] + potential[:, None] - potential
    least = np.trace(dual) - dual.sum() / size + (limits * np.minimum(price, 0)).sum()
    return float(1 - least / max(np.linalg.norm(dual, "nuc"), 1.0))
