"""Each link's gain, from the sounding and from what was heard of it in every round since."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from airmean.core.types import Floats

_MEMORY_ROUNDS = 8
_CREEP = 1e-3  # The share by which even a still link may change in a round, as a radio warms.
_CHANCE = 2.0  # A running mean square this many times its expectation may still be noise.


@dataclass(frozen=True, eq=False)
class LinkFilter:
    """A Kalman filter for each link, which learns how much that link moves.

    A link that moves by more than the noise of a measurement is taken as just heard. A still link
    that is heard poorly is averaged over many rounds, and stays near its sounded gain.

    Attributes:
        gain: (..., listener, sender) the best estimate, linear.
        variance: That estimate's.
        surprise: The running mean square by which measurements missed the estimate.
        expected: What that would be if the link held still.
    """

    gain: Floats
    variance: Floats
    surprise: Floats
    expected: Floats

    @classmethod
    def sounded(cls, gain: Floats) -> Self:
        """Begin at the gains of a sounding, which is far more exact than a round."""
        zeros = np.zeros_like(gain)
        return cls(gain, zeros, zeros, zeros)

    def after(self, measured: Floats, variance: Floats | float) -> Self:
        """Give the filter after a round. A link whose gain or variance is not finite was missed."""
        heard = np.isfinite(measured + variance)
        miss = np.where(heard, measured - self.gain, 0.0)
        noise = np.where(heard, variance, 0.0)
        prior = self.variance + (_CREEP * self.gain) ** 2
        rate = heard / _MEMORY_ROUNDS
        surprise = self.surprise + rate * (miss**2 - self.surprise)
        expected = self.expected + rate * (noise - self.expected)
        steady = surprise - _CHANCE * expected
        sudden = miss**2 - 4 * _CHANCE * noise
        prior = prior + heard * np.maximum(np.maximum(steady, sudden), 0.0)
        trust = heard * prior / np.maximum(prior + noise, np.finfo(float).tiny)
        gain = np.maximum(self.gain + trust * miss, 0.0)
        return type(self)(gain, (1 - trust) * prior, surprise, expected)
