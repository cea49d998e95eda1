"""The one local search that power control and tuning share: BFGS, within bounds.

SciPy's L-BFGS-B does the same job, but importing it takes longer than most of these searches.
"""

from collections.abc import Callable, Sequence

import numpy as np

from airmean.core.units import Bools, Floats

_ENOUGH_FALL = 1e-4  # Of the fall that the gradient promises, the share that a step must deliver.
_LEAST_CURVATURE = 0.2  # Of the expected curvature; less would make the next step far too long.
_LEAST_SCALE = 0.5  # The most that one flat step may lower the curvature in all directions.
_SETTLED = 1e-7  # The relative fall of the loss at which the search ends.
_LONGEST_STEP = 2.0


def descend(
    loss_and_gradient: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Sequence[tuple[float, float]],
    *,
    evaluations: int,
) -> tuple[float, Floats]:
    """Find a local minimum within bounds, and give the least loss and where it lies.

    The variables should be of order 1, as logs are. The budget counts evaluations and not seconds,
    so that every machine stops at the same step.
    """
    low, high = np.transpose(bounds)
    point = np.clip(start, low, high)
    loss, gradient = loss_and_gradient(point)
    hessian = np.eye(len(point)) * max(float(np.linalg.norm(gradient)), 1e-12)
    length, first = 1.0, True
    direction = _direction(hessian, gradient, point <= low, point >= high)
    for _ in range(evaluations):
        trial = np.clip(point + length * direction, low, high)
        step = trial - point
        promised = -float(gradient @ step)
        if not length * -(gradient @ direction) > _SETTLED * max(abs(loss), 1.0):
            break
        trial_loss, trial_gradient = loss_and_gradient(trial)
        fall = loss - trial_loss
        if not fall > _ENOUGH_FALL * abs(promised):
            # The minimum of the parabola through both losses and the slope.
            shorter = promised / (2 * (promised - fall)) if promised > max(fall, 0) else 0.0
            length *= min(max(shorter, 0.1), 0.5)
            continue
        hessian = _updated(hessian, step, trial_gradient - gradient, first=first)
        point, loss, gradient, length, first = trial, trial_loss, trial_gradient, 1.0, False
        direction = _direction(hessian, gradient, point <= low, point >= high)
    return float(loss), point


def by_differences(
    losses: Callable[[Floats], Floats], nudge: float
) -> Callable[[Floats], tuple[float, Floats]]:
    """Add a gradient to a function that gives (cases,) losses at (cases, variables) points."""

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        found = losses(point + nudge * np.eye(len(point) + 1, len(point), -1))
        return found[0], (found[1:] - found[0]) / nudge

    return loss_and_gradient


def _direction(hessian: Floats, gradient: Floats, at_low: Bools, at_high: Bools) -> Floats:
    """Give Newton's step for the variables that no bound holds."""
    free = ~(at_low & (gradient > 0) | at_high & (gradient < 0))
    while True:
        direction = np.zeros_like(gradient)
        system = hessian[free][:, free]
        system[np.diag_indices_from(system)] *= 1 + 1e-12  # Rounding must not make it singular.
        direction[free] = -np.linalg.solve(system, gradient[free])
        blocked = at_low & (direction < 0) | at_high & (direction > 0)
        if not blocked.any():
            return direction / max(np.abs(direction).max() / _LONGEST_STEP, 1.0)
        free &= ~blocked


def _updated(hessian: Floats, step: Floats, change: Floats, *, first: bool) -> Floats:
    """Give the self-scaling, damped BFGS update, for a step that changed the gradient so."""
    curvature = step @ change
    if curvature > 0 and first:
        hessian = np.eye(len(step)) * (change @ change) / curvature
    elif curvature > 0:
        hessian = hessian * np.clip(curvature / (step @ hessian @ step), _LEAST_SCALE, 1.0)
    foreseen = hessian @ step
    expected = step @ foreseen
    if curvature < _LEAST_CURVATURE * expected:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - curvature)
        change, curvature = share * change + (1 - share) * foreseen, _LEAST_CURVATURE * expected
    correction = np.outer(change, change / curvature) - np.outer(foreseen, foreseen / expected)
    return np.asarray(hessian + correction)
