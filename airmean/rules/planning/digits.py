"""The best way to send one number over one link, as digits that are each repeated.

A number's *stake* is what its squared error costs, in rounds. Each digit leaves the digits after
it a stake that is smaller by its base squared, so one table over the stakes holds the best code
for every number.
"""

import numpy as np
from scipy.special import betainc, stdtr

from airmean.core.channel import Channel
from airmean.core.types import Floats, Ints

STEPS_A_BIT = 2
"""Stakes are whole numbers of such steps: the stake s stands for 2^(s / STEPS_A_BIT) rounds."""

MOST_STAKE = 70 * STEPS_A_BIT
"""This asks for an error of about 1e-10, and keeps every digit within a float's precision."""

UNSENT_ERROR = 1 / 3
"""The squared error of a number in [-1, 1] that is not sent at all."""

# The last base is too fine to be told apart, so it amounts to sending the rest as it is.
_BASE_BITS = np.array([1, 2, 3, 4, 12])
_RADIO_ERROR = 2e-3  # Assumed of E_1 / (E_1 + E_2) on a bench, however often it is repeated.


class DigitCodes:
    """The codes of least cost, at each signal-to-noise ratio and each stake.

    Args:
        snr: (qualities,) the links' mean ratios on one subcarrier at full power.
        rounds: The most repeats of one digit.

    Attributes:
        rounds: (qualities, stakes) how long each code takes.
        error: (qualities, stakes) the mean squared error that it leaves.
    """

    def __init__(self, snr: Floats, channel: Channel, rounds: int) -> None:
        counts = np.unique(np.geomspace(1, rounds, 48).round().astype(np.int64))
        # Where the subcarriers fade apart, only which of them is in use can be trusted.
        bits = _BASE_BITS[:1] if channel.kind == "selective" else _BASE_BITS
        errors = np.hstack([_digit_error(snr, 1 << each, counts, channel) for each in bits])
        self._bits, self._repeats = np.repeat(bits, len(counts)), np.tile(counts, len(bits))
        shape, rows = (len(snr), MOST_STAKE + 1), np.arange(len(snr))
        self._choice = np.full(shape, -1)
        self.rounds, self.error = np.zeros(shape, dtype=np.int64), np.full(shape, UNSENT_ERROR)
        for stake in range(1, MOST_STAKE + 1):
            rest, price = _left_after(stake, self._bits), 2 ** (stake / STEPS_A_BIT)
            length = self._repeats + self.rounds[:, rest]
            error = errors + self.error[:, rest] / 4.0**self._bits
            cost = length + price * error
            best = cost.argmin(axis=1)
            worth = cost[rows, best] < price * UNSENT_ERROR
            self._choice[worth, stake] = best[worth]
            self.rounds[worth, stake] = length[rows, best][worth]
            self.error[worth, stake] = error[rows, best][worth]

    def digits(self, quality: int, stake: int) -> list[tuple[int, int]]:
        """Give each digit's base and repeats, from the most significant."""
        found = []
        while (choice := self._choice[quality, stake]) >= 0:
            found.append((1 << int(self._bits[choice]), int(self._repeats[choice])))
            stake = int(_left_after(stake, self._bits[choice]))
        return found


def _left_after(stake: int, bits: Ints) -> Ints:
    return np.asarray(np.maximum(stake - 2 * STEPS_A_BIT * bits, 0))


def _digit_error(snr: Floats, base: int, repeats: Ints, channel: Channel) -> Floats:
    """Give (qualities, repeats) the squared error that misreading a leading digit causes."""
    snr = snr[:, None]
    if base == 2 and channel.kind != "bench":
        # Non-coherent binary FSK with diversity, in Rayleigh fading.
        return np.asarray(betainc(repeats, repeats, 1 / (2 + snr)))
    variance = (snr / 2 + 2 / 3) / (snr**2 * repeats)
    if channel.kind == "bench":
        variance = variance / channel.bench.noise_samples + channel.bench.jitter**2 / repeats
        variance += _RADIO_ERROR**2
    # Over Rayleigh fading the ratio's error is Student's t. A bench is planned for the same heavy
    # tails, since a room may move.
    edges = np.unique(np.geomspace(1, base, 24).round()) - 1
    off = (edges[:-1] + edges[1:] + 1) / 2
    chance = 2 * stdtr(
        2 * repeats[:, None], (0.5 - off) / (base - 1) / np.sqrt(variance)[..., None]
    )
    return np.asarray(chance * (1 - off / base) @ np.diff(edges**2) * (2 / base) ** 2)
