"""The one local search that power control and tuning share."""

from collections.abc import Callable, Sequence

from scipy.optimize import minimize

from airmean.core.types import Floats


def descend(
    loss_and_gradient: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Sequence[tuple[float, float]],
    *,
    evaluations: int,
) -> tuple[float, Floats]:
    """Run L-BFGS within bounds, and give the least loss and where it lies.

    The budget counts evaluations and not seconds, so that every machine stops at the same step.
    """
    found = minimize(
        loss_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": evaluations, "maxcor": 30, "ftol": 1e-7},
    )
    return float(found.fun), found.x
