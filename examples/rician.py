"""Rician fading that is correlated in time.

airmean simulate --channel examples/rician.py:Rician --rounds 2000
"""

from collections.abc import Iterator

import numpy as np

import airmean


class Rician(airmean.ChannelModel):
    """A steady path, and scattered ones that change slowly. Every link has a mean power of 1.

    Args:
        k_factor: The power of the steady path over that of the scattered ones.
        correlation: Of the scattered part, from one round to the next.
    """

    plans_as = "paper"  # Both subcarriers meet the same fading.

    def __init__(self, k_factor: float = 4.0, correlation: float = 0.9) -> None:
        self.k_factor, self.correlation = k_factor, correlation

    def fading(
        self, network: airmean.Network, realizations: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield h for each round, the same in both directions but for the senders' phases."""
        shape = realizations, 1, network.size, network.size

        def rayleigh() -> np.ndarray:
            h = rng.normal(size=shape) + 1j * rng.normal(size=shape)
            return (h + h.swapaxes(-1, -2)) / 2

        scattered, kept = rayleigh(), self.correlation
        while True:
            scattered = kept * scattered + np.sqrt(1 - kept**2) * rayleigh()
            # The radios share no oscillator, so each sender begins each round at any phase.
            phase = np.exp(2j * np.pi * rng.random((realizations, 1, 1, network.size)))
            yield phase * (np.sqrt(self.k_factor) + scattered) / np.sqrt(self.k_factor + 1)
