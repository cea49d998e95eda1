"""One round of consensus, as the simulator and every node compute it.

A *state* is a value mapped onto [-1, 1], so the paper's x_max is 1 throughout. Powers are in mW.
Leading axes are free: a node passes scalars, the simulator passes (realizations, nodes).
"""

import numpy as np

from airmean.core.types import Complexes, Floats

RADIUS = 1.2
"""r, the codewords' distance from zero. It exceeds x_max, so no subcarrier is ever empty."""

CODEBOOK = np.array([RADIUS, -RADIUS])


def encode(state: Floats | float) -> Floats:
    """Write each state as a mix of the two codewords: p = ((1 + x/r)/2, (1 - x/r)/2).

    Returns:
        (..., 2) the share of the power that goes on each subcarrier.
    """
    return np.asarray((1 + np.asarray(state)[..., None] / CODEBOOK) / 2)


def amplitudes(state: Floats | float, alpha: Floats | float) -> Floats:
    """Give the (..., 2) amplitudes to send, sqrt(alpha p), in sqrt(mW)."""
    return np.asarray(np.sqrt(np.asarray(alpha)[..., None] * encode(state)))


def energy(symbols: Complexes) -> Floats:
    """Decode received symbols y by their power |y|², which needs no phase."""
    return symbols.real**2 + symbols.imag**2


def combine(
    heard: Floats, state: Floats | float, *, noise_power: Floats | float, share: float = 1.0
) -> Floats:
    """Estimate each node's weighted distance to its neighbours.

    c_n = sum_i (E_i - sigma²)(z_i - x_n) / share, whose mean is
    sum_m beta_nm alpha_m (x_m - x_n).

    Args:
        heard: (..., 2) E, the power on each subcarrier.
        state: (...) each listener's own x.
        noise_power: sigma², broadcast against ``state``.
        share: the share of rounds in which a given neighbour is heard; 1 in full duplex.
    """
    signal = heard - np.asarray(noise_power)[..., None]
    distance = CODEBOOK - np.asarray(state)[..., None]
    return np.asarray((signal * distance).sum(axis=-1) / share)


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
