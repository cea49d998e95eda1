"""Replay the complex gains that a ray tracer or a channel sounder has written to ``gains.npy``.

The file holds (time, listener, sender) or (time, subcarrier, listener, sender) amplitudes, with two
subcarriers. The first command writes each link's mean power to ``links.csv``, for the plan.

    python examples/ray_traced.py
    airmean simulate --gains links.csv --channel examples/ray_traced.py:RayTraced
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import airmean


class RayTraced(airmean.ChannelModel):
    """One time step of the file in each round. At its end, the file begins again."""

    def __init__(self, path: str = "gains.npy") -> None:
        gains = np.nan_to_num(np.load(path))  # A node's gain to itself is often written as NaN.
        gains = gains.reshape(len(gains), -1, *gains.shape[-2:])
        self.power = np.mean(np.abs(gains) ** 2, axis=(0, 1))
        self.h = gains / np.sqrt(np.where(self.power > 0, self.power, 1.0))

    def fading(
        self, network: airmean.Network, realizations: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield h for each round. Each realization begins at another time in the file."""
        rows = [int(name) for name in network.nodes]
        h, first = self.h[..., rows, :][..., rows], rng.integers(len(self.h), size=realizations)
        for step in itertools.count():
            # The radios share no oscillator, so each sender begins each round at any phase.
            phase = np.exp(2j * np.pi * rng.random((realizations, 1, 1, network.size)))
            yield phase * h[(first + step) % len(h)]


if __name__ == "__main__":
    power = RayTraced().power
    links = [
        f"{sender},{listener},{10 * np.log10(power[listener, sender]):.4f}\n"
        for listener, sender in np.argwhere(power > 0)
        if listener != sender
    ]
    Path("links.csv").write_text("tx,rx,gain_db\n" + "".join(links))
