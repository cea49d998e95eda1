"""Networks whose widest gap is known, and a check written apart from the package's own."""

import numpy as np

from airmean import random_network

# Xiao and Boyd, "Fast linear iterations for distributed averaging" (2004), give the best weights
# for the path and the star; power control can reach them. The ring's W is normal, with the
# eigenvalues (1 + exp(2 pi i k / N)) / 2 at best.
KNOWN_GAPS = {
    "complete": (np.ones((7, 7)) - np.eye(7), 1.0),
    "path": (np.eye(8, k=1) + np.eye(8, k=-1), 1 - np.cos(np.pi / 8)),
    "star": (np.pad(np.zeros((5, 5)), (1, 0), constant_values=1) * (1 - np.eye(6)), 2 / 7),
    "one-way ring": (np.roll(np.eye(6), 1, axis=1), 1 - np.cos(np.pi / 6)),
}


def lopsided(seed, nodes=9):
    """Gains of a random layout, with the two directions of each link a few dB apart."""
    skew_db = np.random.default_rng(seed).normal(0, 2, (nodes, nodes))
    return random_network(nodes, seed=seed).gain * 10 ** (skew_db / 10)


def checked_gap(gain, powers, *, alpha_max=5.0, gamma_max=None):
    """Check the caps and the balance, and give the gap, all from the definitions."""
    assert ((powers.alpha > 0) & (powers.alpha <= alpha_max)).all()
    assert ((powers.gamma > 0) & (powers.gamma <= (gamma_max or np.inf))).all()
    mixing = np.outer(powers.gamma, powers.alpha) * gain
    assert np.allclose(mixing.sum(axis=0), mixing.sum(axis=1), rtol=1e-9, atol=0)
    mixing += np.diag(1 - mixing.sum(axis=1))
    return 1 - np.linalg.norm(mixing - 1 / len(gain), 2)
