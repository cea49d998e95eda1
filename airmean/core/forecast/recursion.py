"""The recursions that each mode's mean and variance follow.

With the rate l, one round maps a mode's amplitude a to (1 - zeta l - eta) a + eta a[0] + zeta w,
where w is the disturbance. Clipping is left out, and so are correlations between modes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airmean.core.forecast.steps import Steps
from airmean.core.types import Floats

_MOST_VARIANCE = 1e30  # Keeps an unstable plan from overflowing.


def remaining(steps: Steps, rates: NDArray[Any]) -> NDArray[Any]:
    """Give (..., stretches + 1, modes) the mean share of each mode's start that is left."""
    kept, summed = steps.compound(steps.loss(rates))
    return _scan(kept, summed * steps.eta[..., None], start=1.0)


def exposure(steps: Steps, rates: Floats) -> Floats:
    """Give (..., stretches + 1, modes) how far a steady push of 1 a step has moved each mode."""
    kept, summed = steps.compound(steps.loss(rates))
    return _scan(kept, summed * steps.zeta[..., None], start=0.0)


def variances(steps: Steps, rates: Floats, coupling: Floats, forcing: Floats) -> Floats:
    """Give (..., stretches + 1, modes) the variance of each mode.

    Args:
        steps: The plan's steps.
        rates: (..., modes).
        coupling: (..., modes, modes) what a unit of variance in the column's mode adds to the
            row's in a round with zeta = 1. Noise is a difference too, and so interferes.
        forcing: (..., stretches, modes) what such a round adds whatever the variances are.
    """
    own = np.diagonal(coupling, axis1=-2, axis2=-1)
    others = coupling * (1 - np.eye(rates.shape[-1]))
    loss, power = steps.loss(rates), steps.zeta_squared[..., None]
    kept, summed = steps.compound(loss * (2 - loss) - power * own[..., None, :])
    kept, reach, added = (
        np.moveaxis(each, -2, 0)[..., None].copy()
        for each in np.broadcast_arrays(kept, summed * power, summed * power * forcing)
    )
    found = np.zeros((len(kept) + 1, *kept.shape[1:]))
    for index, now in enumerate(found[:-1]):
        after = kept[index] * now + reach[index] * (others @ now) + added[index]
        np.minimum(after, _MOST_VARIANCE, out=found[index + 1])
    return np.moveaxis(found[..., 0], 0, -2)


def _scan(kept: NDArray[Any], added: NDArray[Any], *, start: float) -> NDArray[Any]:
    """Run a <- kept a + added along the stretches."""
    kept, added = np.moveaxis(kept, -2, 0), np.moveaxis(added, -2, 0)
    found = np.full((len(kept) + 1, *kept.shape[1:]), start, dtype=kept.dtype)
    for index in range(len(kept)):
        found[index + 1] = kept[index] * found[index] + added[index]
    return np.moveaxis(found, 0, -2)
