"""The random part of a round: the covariance of gamma_n c_n, mode by mode.

A *mode* is an eigenvector of the symmetric part of L. Mode 0 is the mean, which mixing cannot
repair; each other mode decays at its *rate*. Amplitudes are scaled so that their squares add up to
CE². The covariance is expanded to second order around consensus; docs/algorithm.md derives it.
"""

from dataclasses import dataclass

import numpy as np

from airmean.core.channel import Channel
from airmean.core.consensus import RADIUS
from airmean.core.power.mixing import laplacian, link_weights
from airmean.core.schedule import period
from airmean.core.types import Floats

_PAIRS_A_NODE = 6  # The strongest links, whose reciprocal fading is followed exactly.


@dataclass(frozen=True)
class _Fading:
    """How strongly each kind of term enters the variance on one channel.

    The first three multiply the nodes' differences, the last three remain at consensus.
    """

    own: float
    drift: float
    spread: float
    lasting_own: float
    lasting_cross: float
    lasting_pair: float


def _fading(channel: Channel) -> _Fading:
    if channel.kind == "paper":
        return _Fading(1.0, 0.5, 0.5, 0.0, 0.0, 0.0)
    if channel.kind == "selective":
        return _Fading(0.5, 0.5, 0.0, 1.0, 1.0, 1.0)
    jitter = channel.bench.jitter**2
    return _Fading(0.0, 0.0, 0.0, jitter, channel.bench.overlap + jitter, 0.0)


class Disturbance:
    """The variance that one round with zeta = 1 adds to each mode.

    Attributes:
        weights: (listener, sender) gamma_n beta_nm alpha_m.
        rates: (modes,) in rising order, from the mean's 0.
        modes: (nodes, modes) each with an RMS of 1.
    """

    def __init__(
        self, gain: Floats, alpha: Floats, gamma: Floats, channel: Channel, rounds: int
    ) -> None:
        size = len(gain)
        self.weights = link_weights(gain, alpha, gamma)
        symmetric = (self.weights + self.weights.T) / 2
        # Shifting the mean down keeps it first, and apart from the slowest of the other modes.
        rates, modes = np.linalg.eigh(laplacian(symmetric) - symmetric.max() / size)
        self.rates = np.append(0.0, np.maximum(rates[1:], 0.0))
        self.modes = modes * np.sqrt(size)

        self._gain, self._channel, self._fading = gain, channel, _fading(channel)
        self._share = channel.share(size)
        # The chance of hearing two given neighbours in one round, over share².
        self._both = 1 / (2 * self._share) if channel.half_duplex else 1.0
        # What a period leaves over is the change of the flows within it; they last about T/5.
        self._uneven = min(1.0, (5 * period(size) / rounds) ** 2)
        self._noise = gamma * channel.noise_power(size) / self._share
        self._sums, self._squares = self.weights.sum(axis=1), self.weights**2
        self._to_modes = (self.modes / size) ** 2

        first, second = np.triu_indices(size, 1)
        products = self.weights[first, second] * self.weights[second, first]
        strongest = np.argsort(-products)[: _PAIRS_A_NODE * size]
        self._pairs, self._products = (first[strongest], second[strongest]), products[strongest]

    def noise(self, centre: float) -> Floats:
        """Give (modes,) what receiver noise adds, with the states near ``centre``."""
        with_signal = 2 * self._noise * self._sums * (RADIUS**2 - centre**2)
        with_itself = 2 * self._noise**2 * (RADIUS**2 + centre**2)
        samples = self._channel.bench.noise_samples if self._channel.kind == "bench" else 1.0
        return np.asarray((with_signal + with_itself) / samples @ self._to_modes)

    def lasting_interference(self, centre: float) -> Floats:
        """Give (modes,) the interference that remains when all states are at ``centre``."""
        own = self._squares.sum(axis=1)
        cross = self._both * (self._sums**2 - own)
        variance = self._fading.lasting_own * own / self._share + self._fading.lasting_cross * cross
        added = variance @ self._to_modes
        if self._fading.lasting_pair:
            shared = (self.weights * self.weights.T) @ self.modes * self.modes
            added += shared.sum(axis=0) / (self._share * len(own) ** 2)
        return np.asarray(added * (RADIUS**2 - centre**2) ** 2 / (2 * RADIUS**2))

    def interference(self, states: Floats) -> Floats:
        """Give (modes, cases) what the differences within each of (nodes, cases) states add."""
        fading, size = self._fading, len(states)
        if not (fading.own or self._channel.half_duplex):
            return np.zeros((size, states.shape[1]))
        own = _weighted_squares(self._squares, states)
        drift = (self.weights @ states - self._sums[:, None] * states) ** 2
        spread = self._sums[:, None] * _weighted_squares(self.weights, states)
        cross = self._both * (fading.drift * (drift - own) + fading.spread * (spread - own))
        # A link fades alike in both directions, so what one end gains the other loses.
        first, second = self._pairs
        opposed = self._products[:, None] * (states[first] - states[second]) ** 2
        in_modes = 2 * self.modes[first] * self.modes[second] / size**2
        faded = self._to_modes.T @ own - in_modes.T @ opposed
        faded[0] = _weighted_squares((self.weights - self.weights.T) ** 2, states).sum(axis=0)
        faded[0] /= 2 * size**2
        # The halves switch a link on and off, which acts like fading but evens out in a period.
        split = np.full((size, 1), 1 / self._share - 1)
        split[0] *= self._uneven
        added = self._to_modes.T @ cross + (fading.own / self._share + split) * faded
        return np.asarray(np.maximum(added, 0.0))

    def from_gain_errors(self, potential: Floats) -> Floats:
        """Give (cases,) the variance of the mean that a sounding's errors in the gains cause.

        Args:
            potential: (nodes, cases) the states summed over the run with the weights zeta, so
                that a link's weight times the difference across it is all that it carried.
        """
        if self._channel.kind != "bench":
            return np.zeros(potential.shape[1])
        errors = self._squares * self._channel.gain_uncertainty(self._gain) ** 2
        return np.asarray(_weighted_squares(errors, potential).sum(axis=0) / len(errors) ** 2)

    def from_noise_errors(self, centre: float) -> float:
        """Give the variance of the steady push on the mean from a sounding's errors in sigma²."""
        if self._channel.kind != "bench":
            return 0.0
        push = 2 * centre * self._noise / len(self._noise)
        return float(push @ push / self._channel.bench.sounding_samples)


def _weighted_squares(weights: Floats, states: Floats) -> Floats:
    """Give (nodes, cases) sum_m weights_nm (x_m - x_n)²."""
    states = states - states.mean(axis=0)
    sums = weights.sum(axis=1)[:, None]
    return np.asarray(weights @ states**2 - 2 * states * (weights @ states) + sums * states**2)
