"""What every channel must say about itself, and the channels that need no radio to describe.

docs/algorithm.md derives the terms of the variance that ``Fluctuations`` lists.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airmean.core.schedule import duty_cycle, period
from airmean.core.units import Floats

MIXING_SHARE = 0.2
"""About the share of a tuned run in which the nodes are still far apart."""


@dataclass(frozen=True, kw_only=True)
class EnergyError:
    """How far one energy strays from its mean, S + sigma², in one round.

    With the senders' powers P_m, which sum to S, and N = noise_scale sigma², the variance is

        jitter² S² + overlap (S² - sum P_m²) + (2 S N + N²) / noise_samples.

    In Rayleigh fading an energy is exponential, which is a jitter of 1 and one sample of noise.
    """

    jitter: float = 0.0
    overlap: float = 0.0
    noise_samples: float = 1.0
    noise_scale: float = 1.0

    def variance(self, total_mw: Floats, squares: Floats, noise_mw: Floats) -> Floats:
        """Give the whole variance, from S, sum P_m² and sigma²."""
        beating = np.maximum(total_mw**2 - squares, 0)
        return self.from_senders(squares, beating) + self.from_noise(total_mw, noise_mw)

    def from_senders(self, squares: Floats, beating: Floats) -> Floats:
        """Give the senders' part, from sum P_m² and the sum of P_m P_k over all m != k."""
        return self.jitter**2 * squares + (self.jitter**2 + self.overlap) * beating

    def from_noise(self, total_mw: Floats, noise_mw: Floats) -> Floats:
        """Give the part from noise, which beats with the signal and with itself."""
        noise_mw = self.noise_scale * noise_mw
        return (2 * total_mw + noise_mw) * (noise_mw / self.noise_samples)


@dataclass(frozen=True, kw_only=True)
class LinkVariance:
    """The variance of a link's weight from round to round, over its mean squared.

    Attributes:
        reciprocal: The part that both directions of the link share. What one end gains from it,
            the other loses, so it hardly moves the mean.
        one_way: The part that each direction has alone.
    """

    reciprocal: float = 0.0
    one_way: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Fluctuations:
    """The factor of each term in the variance of gamma_n c_n.

    The first four scale with the nodes' differences. The ``lasting`` ones remain at consensus. The
    last four are drawn once, and hold for a whole run.

    Attributes:
        links: Each link's own fluctuation, as the disagreement between the nodes feels it.
        links_in_mean: The same as the mean feels it, which live weights and the schedule lessen.
        beat_offset: Two senders beating, times the listener's squared distance from the centre
            of its neighbours.
        beat_spread: Two senders beating, times the neighbours' mean squared distance from it.
        lasting_own: One sender's two subcarriers fluctuating apart.
        lasting_beat: Two senders beating differently on the two subcarriers.
        lasting_reciprocal: The part of ``lasting_own`` that both ends of a link share.
        noise: Receiver noise: 1 for one sample, and less for an average over many.
        noise_scale: The noise power in one entry's energy, over the channel's.
        burst_mw: The mean power that bursts of interference add to the channel's noise.
        sounded_links: The least relative variance of a sounded gain, in a room that moves.
        sounded_noise: The relative variance of the noise power that a listener subtracts.
        levels: The relative variance of a radio's own gain.
        compression: The mean square of what the amplifiers do to a share; see ``BenchModel``.
    """

    links: LinkVariance
    links_in_mean: LinkVariance
    beat_offset: float = 0.0
    beat_spread: float = 0.0
    lasting_own: float = 0.0
    lasting_beat: float = 0.0
    lasting_reciprocal: float = 0.0
    noise: float = 1.0
    noise_scale: float = 1.0
    burst_mw: float = 0.0
    sounded_links: float = 0.0
    sounded_noise: float = 0.0
    levels: float = 0.0
    compression: float = 0.0


class Switching(NamedTuple):
    """What half duplex does to the links. It turns each on and off, much as fading would.

    Attributes:
        nodes: How many take turns.
        duty: The share of rounds in which a node hears a given neighbour.
        both: The chance of hearing two given neighbours in one round, over duty².
        variance: The relative variance that this gives a link.
        in_mean: The part of that variance which moves the nodes' mean.
    """

    nodes: int
    duty: float = 1.0
    both: float = 1.0
    variance: float = 0.0
    in_mean: float = 0.0

    @classmethod
    def in_half_duplex(cls, nodes: int, rounds: int) -> "Switching":
        """Describe the usual schedule, in a run of so many rounds."""
        duty = duty_cycle(nodes)
        # Every link is on equally often in a period of the schedule, so the mean feels the
        # switching only if the states change within one.
        felt = min(1.0, (period(nodes) / (MIXING_SHARE * rounds)) ** 2)
        return cls(nodes, duty, 1 / (2 * duty), 1 / duty - 1, (1 / duty - 1) * felt)


class Kind(ABC):
    """One channel. The simulator, the forecast and the planners ask it, and never test its name.

    Attributes:
        name: What ``--channel`` calls it.
        energy_error: The variance of an energy.
        fades: Whether the senders' amplitudes add, each through Rayleigh fading. Otherwise their
            powers add, with a Gaussian error of the variance ``energy_error``.
        selective: Whether the two subcarriers of a pair fade independently.
        on_radios: Whether it stands for radios, which work in half duplex and in a room, and whose
            gains are known only from a sounding.
        measures_links: Whether listeners can follow their links, as live weights need.
        max_power_mw: The most that a node can send.
        predictable: Whether these figures describe what is simulated, so that a forecast holds.
        poor_share: A plan that is predicted to end above this share of its start is warned of.
    """

    name: str
    energy_error = EnergyError()
    fades = False
    selective = False
    on_radios = False
    measures_links = False
    max_power_mw = math.inf
    predictable = True
    poor_share = 0.5

    @abstractmethod
    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """Give the terms of the variance. With ``live``, gamma follows each round's links."""

    def gain_variance(self, gain: Floats, noise_mw: Floats, *, live: bool = False) -> Floats:
        """Give (listener, sender) the relative variance of the gains that gamma rests on."""
        return np.zeros_like(gain)

    def remedy(self, cause: str, *, live: bool, tuned: bool) -> str | None:
        """Say what helps against a cause of error on this channel in particular, if anything."""
        return None


class Paper(Kind):
    """Rayleigh fading that is new each round, and alike both ways and on both subcarriers."""

    name = "paper"
    energy_error = EnergyError(jitter=1.0)
    fades = True

    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """Both subcarriers meet the same fading, so none of it is left at consensus."""
        return Fluctuations(
            links=LinkVariance(reciprocal=1 / switching.duty + switching.variance),
            links_in_mean=LinkVariance(reciprocal=1 / switching.duty + switching.in_mean),
            beat_offset=switching.both / 2,
            beat_spread=switching.both / 2,
        )


class Selective(Kind):
    """The paper's fading, except that the two subcarriers fade independently."""

    name = "selective"
    energy_error = EnergyError(jitter=1.0)
    fades = True
    selective = True

    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """The two energies stray apart, however well the nodes agree."""
        return Fluctuations(
            links=LinkVariance(reciprocal=0.5 / switching.duty + switching.variance),
            links_in_mean=LinkVariance(reciprocal=0.5 / switching.duty + switching.in_mean),
            beat_offset=switching.both / 2,
            lasting_own=1 / switching.duty,
            lasting_beat=switching.both,
            lasting_reciprocal=1 / switching.duty,
        )


class Ideal(Kind):
    """No fading, and no beating between senders: each energy is its mean plus the noise."""

    name = "ideal"

    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """Only the schedule of half duplex makes a link vary."""
        return Fluctuations(
            links=LinkVariance(reciprocal=switching.variance),
            links_in_mean=LinkVariance(reciprocal=switching.in_mean),
        )
