"""Power control by semidefinite programs: the paper's Algorithm 1, and a bound on any gap.

In Algorithm 1, balance leaves each program only a common factor, so it rescales its start and no
more. It is here to reproduce the paper; the direct search does better.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from airmean.core.mixing import PowerControl, balancing_gamma, laplacian, link_weights
from airmean.core.units import Floats
from airmean.errors import InputError, RunError

MAX_SDP_NODES = 100

_MOST_BOUND_NODES = 50  # The bound's program has a variable for every link.
_EPSILON = 1e-4  # The paper's, but relative, since gamma's size depends on the gains'.
_MOST_PASSES = 10


def solver_for(nodes: int) -> str:
    """Name the solver. Clarabel is the more exact, but its cost grows with the sixth power of N."""
    if nodes > MAX_SDP_NODES:
        raise InputError(
            f"semidefinite programs take at most {MAX_SDP_NODES} nodes, not {nodes}; "
            "use --pcss direct"
        )
    return "CLARABEL" if nodes <= 20 else "SCS"


def minimize_norm(weights: Any, constraints: list[Any]) -> Floats:
    """Minimise the norm over the variables in ``weights``, which keep the solution.

    The solvers do not rescale, so the variables must be of order 1; and what they call optimal
    must be checked outside them.

    Returns:
        The multiplier of W in the dual program.
    """
    size = weights.shape[0]
    identity, norm = np.eye(size), cp.Variable()
    residual = identity - cp.diag(weights @ np.ones(size)) + weights - 1 / size
    schur = cp.bmat([[norm * identity, residual], [residual.T, norm * identity]]) >> 0
    problem = cp.Problem(cp.Minimize(norm), [schur, *constraints])
    solver = solver_for(size)
    options = {"eps": 1e-6, "max_iters": 5_000} if solver == "SCS" else {}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver, **options)
    except cp.SolverError as error:
        raise RunError(f"the solver {solver} failed on these gains; use --pcss direct") from error
    if norm.value is None:
        raise RunError(f"the solver {solver} ended as {problem.status}; use --pcss direct")
    return np.asarray(-2 * schur.dual_value[:size, size:])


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


def gap_bound(gain: Floats, *, alpha_max: float, gamma_max: float) -> float:
    """Bound the gap of every balanced W with 0 <= W_nm <= alpha_max gamma_max beta_nm.

    No W mixes faster than the slowest mode of the network with every link at its limit. Up to 50
    nodes, a semidefinite program over all such W tightens that.
    """
    limits = np.minimum(alpha_max * gamma_max * gain, 1.0)  # A norm under 1 allows no more.
    bound = min(1.0, float(np.linalg.eigvalsh(laplacian((limits + limits.T) / 2))[1]))
    return min(bound, _relaxed_gap(limits)) if len(gain) <= _MOST_BOUND_NODES else bound


def _relaxed_gap(limits: Floats) -> float:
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
