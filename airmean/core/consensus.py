"""One round of consensus, as the simulator and every node compute it.

A *state* is a value mapped onto [-1, 1], so the paper's x_max is 1 throughout. Powers are in mW.
Leading axes are free: a node passes scalars, the simulator passes (realizations, nodes).
"""

import numpy as np

from airmean.core.units import Floats

RADIUS = 1.2
"""r, the codewords' distance from zero. It exceeds x_max, so no subcarrier is ever empty."""

CODEBOOK = np.array([RADIUS, -RADIUS])


def encode(x: Floats | float) -> Floats:
    """Write each number as a mix of the two codewords: p = ((1 + x/r)/2, (1 - x/r)/2).

    Args:
        x: (...) estimates, within [-1, 1].

    Returns:
        (..., 2) the share of the power that goes on each subcarrier.

    Example:
        >>> airmean.encode(0.6)
        array([0.75, 0.25])
    """
    return np.asarray((1 + np.asarray(x)[..., None] / CODEBOOK) / 2)


def combine(heard: Floats, x: Floats | float) -> Floats:
    """Estimate a node's weighted distance to its neighbours.

    c_n = sum_i heard_i (z_i - x_n), whose mean is sum_m w_nm (x_m - x_n) if all of them ``encode``.

    Args:
        heard: (..., 2) the energy on each subcarrier, less the noise and scaled by gamma.
        x: (...) the listener's own estimates.

    Returns:
        (...) c.

    Example:
        >>> heard = 0.5 * airmean.encode(0.6)  # One neighbour at 0.6, with a weight of 0.5.
        >>> airmean.combine(heard, 0.2).round(6)
        np.float64(0.2)
    """
    heard = np.asarray(heard)
    return np.asarray(heard[..., 0] * (RADIUS - x) - heard[..., 1] * (RADIUS + x))
