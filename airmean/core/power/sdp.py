"""The semidefinite program for ||W - 11'/N||, shared by Algorithm 1 and the upper bound."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from airmean.core.types import Floats
from airmean.errors import InputError, RunError

MAX_SDP_NODES = 100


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
