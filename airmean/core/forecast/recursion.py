"""The recursions that each mode's mean and variance follow.

With the rate l, one round maps a mode's amplitude a to (1 - zeta l - eta) a + eta a[0] + zeta w,
where w is the disturbance. Clipping is left out, and so are correlations between modes.
"""

from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airmean.core.forecast.steps import Steps
from airmean.core.types import Floats


def remaining(steps: Steps, rates: NDArray[Any]) -> NDArray[Any]:
    """Give (..., stretches + 1, modes) the mean share of each mode's start that is left."""
    kept, summed = steps.compound(steps.loss(rates))
    return scan(kept, summed * steps.eta[..., None], start=1.0)


def exposure(steps: Steps, rates: Floats) -> Floats:
    """Give (..., stretches + 1, modes) how far a steady push of 1 a step has moved each mode."""
    kept, summed = steps.compound(steps.loss(rates))
    return scan(kept, summed * steps.zeta[..., None], start=0.0)


def variances(
    steps: Steps, rates: Floats, coupling: Floats, forcing: Floats, *, ceiling: float = 1e30
) -> Floats:
    """Give (..., stretches + 1, modes, causes) the variance of each mode, by its cause.

    Args:
        steps: The plan's steps.
        rates: (..., modes).
        coupling: (..., modes, modes) what a unit of variance in the column's mode adds to the
            row's in a round with zeta = 1. Noise is a difference too, and so interferes.
        forcing: (..., stretches, modes, causes) what such a round adds whatever the variances are.
        ceiling: Where an unstable mode's variance stops growing.
    """
    own = np.diagonal(coupling, axis1=-2, axis2=-1)
    others = coupling * (1 - np.eye(rates.shape[-1]))
    loss, power = steps.loss(rates), steps.zeta_squared[..., None]
    kept, summed = steps.compound(loss * (2 - loss) - power * own[..., None, :])
    kept, reach = (np.moveaxis(each, -2, 0)[..., None] for each in (kept, summed * power))
    added = reach * np.moveaxis(forcing, -3, 0)
    found = np.zeros((len(added) + 1, *added.shape[1:]))
    for index, now in enumerate(found[:-1]):
        after = kept[index] * now + reach[index] * (others @ now) + added[index]
        if after.max() > ceiling / after.shape[-1]:
            after *= ceiling / np.maximum(after.sum(axis=-1, keepdims=True), ceiling)
        found[index + 1] = after
    return np.moveaxis(found, 0, -3)


def scan(kept: NDArray[Any], added: NDArray[Any], *, start: float) -> NDArray[Any]:
    """Run a <- kept a + added along (..., stretches, modes), and give a at every edge."""
    *leading, stretches, modes = kept.shape
    found = np.empty((*leading, stretches + 1, modes), dtype=kept.dtype)
    found[..., 0, :], found[..., 1:, :] = start, added
    # Each pass doubles the number of stretches that an entry has taken in.
    span = 1
    while span <= stretches:
        found[..., span:, :] += kept * found[..., :-span, :]
        kept = kept[..., span:, :] * kept[..., :-span, :]
        span *= 2
    return found


def coupled_scan(transitions: Floats, added: Floats) -> Floats:
    """Run v <- transition @ v + added from 0, likewise, with (..., stretches, modes, modes)."""
    *leading, stretches, modes = added.shape
    # With a last entry of 1 in v, a stretch is one product, and the loop needs no Python.
    affine = np.zeros((*leading, stretches, modes + 1, modes + 1))
    affine[..., :-1, :-1], affine[..., -1, :-1] = transitions.swapaxes(-1, -2), added
    affine[..., -1, -1] = 1.0
    start = np.zeros((*leading, 1, modes + 1))
    start[..., -1] = 1.0
    product: Any = np.matmul if leading else np.ndarray.dot
    found = accumulate(np.moveaxis(affine, -3, 0), product, initial=start)
    return np.concatenate(list(found), axis=-2)[..., :-1]
