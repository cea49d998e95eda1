"""The random part of a round: the variance of gamma_n c_n, mode by mode.

A *mode* is an eigenvector of the symmetric part of L. Mode 0 is the mean, which mixing cannot
repair; each other mode decays at its *rate*, the eigenvalue. Amplitudes are scaled so that their
squares add up to CE². The variance is expanded to second order around consensus, as
docs/algorithm.md derives. ``objective.py`` differentiates this file, term by term.
"""

from functools import cached_property, lru_cache

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.consensus import RADIUS
from airmean.core.mixing import laplacian, link_weights
from airmean.core.units import Floats, Ints

_PAIRS_PER_NODE = 6  # Reciprocity is followed on the strongest links only, which bounds its cost.


class Disturbance:
    """The variance that one round with zeta = 1 adds to each mode.

    Attributes:
        gamma: (nodes,) as given.
        weights: (listener, sender) gamma_n beta_nm alpha_m.
        sums: (nodes,) each listener's total weight.
        noise_levels: (nodes,) gamma_n sigma², in the units of the weights.
        rates: (modes,) in rising order, from the mean's 0.
        modes: (nodes, modes) each with an RMS of 1.
        to_modes: (nodes, modes) the share of a node's variance that each mode gets.
        factors: How much each term counts on this channel.
        reciprocal: (modes, 1) the links' reciprocal variance, as each mode feels it.
        one_way: (modes, 1) their one-way variance, likewise.
        pairs: The two ends of each of the strongest links.
        is_sounded: Whether the plan's gains are measured ones, and so not exact.
        gain_variance: (listener, sender) the relative variance of the gains that gamma rests on.
    """

    def __init__(
        self,
        gain: Floats,
        alpha: Floats,
        gamma: Floats,
        channel: Channel,
        rounds: int,
        *,
        live: bool = False,
    ) -> None:
        size = len(gain)
        self.gamma = gamma
        self.weights = link_weights(gain, alpha, gamma)
        self.sums = self.weights.sum(axis=1)
        self.factors = factors = channel.fluctuations(size, rounds, live=live)
        noise_mw = factors.noise_scale * (channel.noise_power(size) + factors.burst_mw)
        self.noise_levels = gamma * noise_mw / channel.share(size)

        symmetric = (self.weights + self.weights.T) / 2
        # Shifting the mean down keeps it first, and apart from the slowest of the other modes.
        rates, modes = np.linalg.eigh(laplacian(symmetric) - symmetric.max() / size)
        rates[0] = 0.0
        self.rates = np.maximum(rates, 0.0)
        self.modes = modes * np.sqrt(size)
        self.to_modes = modes**2 / size

        self.reciprocal = np.full((size, 1), factors.links.reciprocal)
        self.one_way = np.full((size, 1), factors.links.one_way)
        self.reciprocal[0] = factors.links_in_mean.reciprocal
        self.one_way[0] = factors.links_in_mean.one_way
        self.pairs = _strongest_pairs(self.weights)

        measured = channel.model.gain_variance(gain, channel.noise_power(size), live=live)
        self.gain_variance = np.maximum(measured, factors.sounded_links)
        self.is_sounded = channel.model.on_radios

    @cached_property
    def coupling(self) -> Floats:
        """(modes, modes) the interference in the row's mode from a unit of the column's."""
        return self.interference(self.modes)

    def noise(self, centre: float) -> Floats:
        """Give (modes,) what receiver noise adds, with the states near ``centre``."""
        with_signal = 2 * self.noise_levels * self.sums * (RADIUS**2 - centre**2)
        with_itself = 2 * self.noise_levels**2 * (RADIUS**2 + centre**2)
        return np.asarray(self.factors.noise * (with_signal + with_itself) @ self.to_modes)

    def lasting_interference(self, centre: float) -> Floats:
        """Give (modes,) the interference that remains when all states are at ``centre``."""
        factors, own = self.factors, (self.weights**2).sum(axis=1)
        by_node = factors.lasting_own * own + factors.lasting_beat * (self.sums**2 - own)
        added = by_node @ self.to_modes
        if factors.lasting_reciprocal:
            shared = (self.weights * self.weights.T) @ self.modes * self.modes
            added += factors.lasting_reciprocal * shared.sum(axis=0) / len(own) ** 2
        return np.asarray(added * lasting_scale(centre))

    def interference(self, states: Floats) -> Floats:
        """Give (modes, cases) what the differences within each of (nodes, cases) states add."""
        weights, size = self.weights, len(states)
        own = weighted_squares(weights**2, states)
        own_in_modes = self.to_modes.T @ own

        first, second = self.pairs
        both_ways = weights[first, second] * weights[second, first]
        opposed = both_ways[:, None] * (states[first] - states[second]) ** 2
        uncancelled = (
            own_in_modes - (2 / size**2 * self.modes[first] * self.modes[second]).T @ opposed
        )
        uncancelled[0] = weighted_squares((weights - weights.T) ** 2, states).sum(axis=0)
        uncancelled[0] /= 2 * size**2

        added = self.reciprocal * uncancelled + self.one_way * own_in_modes
        if self.factors.beat_offset or self.factors.beat_spread:
            added += self.to_modes.T @ self.beating(states, own)
        return np.asarray(np.maximum(added, 0.0))

    def beating(self, states: Floats, own: Floats) -> Floats:
        """Give (nodes, cases) the variance from pairs of different senders."""
        offset = self.offsets(states)
        spread = self.sums[:, None] * weighted_squares(self.weights, states)
        from_offset = self.factors.beat_offset * (offset**2 - own)
        return np.asarray(from_offset + self.factors.beat_spread * (spread - own))

    def from_gain_errors(self, potential: Floats) -> Floats:
        """Give (cases,) the variance of the mean from errors in the gains that last a whole run.

        Args:
            potential: (nodes, cases) the sum over the rounds of zeta times the states. A link's
                weight times the difference of these across it is all that it moved in the run.
        """
        if not self.is_sounded:
            return np.zeros(potential.shape[1])
        of_links = weighted_squares(self.weights**2 * self.gain_variance, potential)
        # A radio's gain, in sending and in receiving, scales all that passed through it.
        of_radios = 2 * self.factors.levels * self.offsets(potential) ** 2
        return np.asarray((of_links + of_radios).sum(axis=0) / len(potential) ** 2)

    def offsets(self, states: Floats) -> Floats:
        """Give (nodes, cases) sum_m w_nm (x_m - x_n), the mean of gamma_n c_n."""
        return np.asarray(self.weights @ states - self.sums[:, None] * states)

    def steady_push(self, centre: float) -> float:
        """Give the variance of a lasting push on the mean: misjudged noise, and compression."""
        push = 2 * centre * self.noise_levels / len(self.sums)
        squeezed = compression_push(centre) * self.sums.mean()
        factors = self.factors
        return float(push @ push * factors.sounded_noise + squeezed**2 * factors.compression)


def compression_push(centre: float) -> float:
    """Give how far off a state is heard, for each unit of ``BenchModel.compression``."""
    return centre * (1 - centre**2 / RADIUS**2)


def lasting_scale(centre: float) -> float:
    """Give the variance of c_n when each energy has a relative variance of 1, at consensus."""
    return (RADIUS**2 - centre**2) ** 2 / (2 * RADIUS**2)


def weighted_squares(weights: Floats, states: Floats) -> Floats:
    """Give (nodes, cases) sum_m weights_nm (x_m - x_n)²."""
    states = states - states.sum(axis=0) / len(states)
    squares = states**2
    sums = weights.sum(axis=1)[:, None]
    return np.asarray(weights @ squares - 2 * states * (weights @ states) + sums * squares)


def _strongest_pairs(weights: Floats) -> tuple[Ints, Ints]:
    first, second = _all_pairs(len(weights))
    if len(first) <= (kept := _PAIRS_PER_NODE * len(weights)):
        return first, second
    strongest = np.argpartition(-weights[first, second] * weights[second, first], kept)[:kept]
    return first[strongest], second[strongest]


@lru_cache(maxsize=1)
def _all_pairs(nodes: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(nodes, 1)
    return first, second
