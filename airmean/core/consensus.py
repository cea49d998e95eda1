"""One round of consensus, as the simulator and every node compute it.

A *state* is a value mapped onto [-1, 1], so the paper's x_max is 1 throughout. Powers are in mW.
Leading axes are free: a node passes scalars, the simulator passes (realizations, nodes).
"""

import numpy as np

from airmean.core.types import Complexes, Floats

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


def amplitudes(state: Floats | float, alpha: Floats | float) -> Floats:
    """Give the (..., 2) amplitudes to send, sqrt(alpha p), in sqrt(mW)."""
    return np.asarray(np.sqrt(np.asarray(alpha)[..., None] * encode(state)))


def energy(symbols: Complexes) -> Floats:
    """Decode received symbols y by their power |y|², which needs no phase."""
    return symbols.real**2 + symbols.imag**2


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


def update(
    state: Floats | float,
    start: Floats | float,
    combined: Floats | float,
    *,
    gamma: Floats | float,
    zeta: float,
    eta: float,
) -> Floats:
    """Take the projected step x <- clip(x + zeta gamma c - eta (x - x[0]), -1, 1)."""
    return np.asarray(np.clip(state + zeta * gamma * combined - eta * (state - start), -1.0, 1.0))
