"""What the air does to a round: what is heard, and how much it fluctuates."""

import math
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from airmean.channel.settings import BenchModel
from airmean.core.choices import ChannelKind, Duplex
from airmean.core.schedule import duty_cycle, period
from airmean.core.units import Floats, from_db
from airmean.errors import InputError, name_list


@dataclass(frozen=True)
class Channel:
    """A model of fading, duplexing and noise.

    Attributes:
        kind: ``paper`` has Rayleigh fading that is new each round, and the same in both
            directions and on both subcarriers. In ``selective`` the subcarriers fade
            independently. ``bench`` is radios in a room, in half duplex; see ``BenchModel``.
        duplex: Whether nodes listen while they send, for the two fading channels.
        noise_dbm: Noise power on each subcarrier: one figure, or one for each node.
        bench: Used by the ``bench`` kind only.
    """

    kind: ChannelKind = "paper"
    duplex: Duplex = "full"
    noise_dbm: float | tuple[float, ...] = -90.0
    bench: BenchModel = field(default_factory=BenchModel)

    def __post_init__(self) -> None:
        for choice, known in (self.kind, get_args(ChannelKind)), (self.duplex, get_args(Duplex)):
            if choice not in known:
                raise InputError(f"a channel cannot be {choice!r}; choose from {name_list(known)}")
        if not (np.asarray(self.noise_dbm) < np.inf).all():
            raise InputError(f"noise_dbm is {self.noise_dbm}; give a power in dBm, such as -90")

    @property
    def half_duplex(self) -> bool:
        """Whether a node hears only the other half of the network in each round."""
        return self.kind == "bench" or self.duplex == "half"

    def share(self, nodes: int) -> float:
        """Give the share of rounds in which a node hears a given neighbour."""
        return duty_cycle(nodes) if self.half_duplex else 1.0

    def noise_power(self, nodes: int) -> Floats:
        """Give (nodes,) sigma² in mW."""
        power = from_db(self.noise_dbm)
        if power.shape not in ((), (nodes,)):
            raise InputError(f"noise_dbm has {power.size} entries for {nodes} nodes")
        return np.full(nodes, power)

    def gain_uncertainty(self, gain: Floats) -> Floats:
        """Give (listener, sender) the relative standard error of each gain that a plan assumes."""
        if self.kind != "bench":
            return np.zeros_like(gain)
        sounded_mw = np.where(gain > 0, gain * self.bench.sounding_mw, np.inf)
        inverse_snr = self.noise_power(len(gain))[:, None] / sounded_mw
        from_noise = (2 * inverse_snr + inverse_snr**2) / self.bench.sounding_samples
        # A link lost in the noise is off by no more than its own size.
        return np.sqrt(np.minimum(self.bench.gain_error**2 + from_noise, 1.0))


_MIXING_SHARE = 0.2  # Of a tuned run, about the share in which the nodes are still far apart.
_RECIPROCITY = 0.5  # The correlation between a moving link's two directions, in measured rooms.
_LOOKS = 4  # The moments at which a sounding sees each link.
_BURST_MEAN = 3.7  # A burst's mean power over its median, for a log-normal spread of 7 dB.
_NEPERS_PER_DB = math.log(10) / 10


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
    """The factor of each term in the variance of gamma_n c_n. docs/algorithm.md has the terms.

    The first four scale with the nodes' differences. The ``lasting`` ones remain at consensus.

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
        levels: The relative variance of a radio's own gain, which lasts the whole run.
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
    levels: float = 0.0


def fluctuations(channel: Channel, nodes: int, rounds: int, *, live: bool) -> Fluctuations:
    """Describe a channel. ``live`` says that gamma is balanced anew on each round's links."""
    share = channel.share(nodes)
    # The chance of hearing two given neighbours in one round, over share².
    both = 1 / (2 * share) if channel.half_duplex else 1.0
    # Half duplex switches each link on and off, like fading. But every link is on equally often
    # in a period of the schedule, so the mean feels it only if the states change within one.
    switching = 1 / share - 1
    switching_in_mean = switching * min(1.0, (period(nodes) / (_MIXING_SHARE * rounds)) ** 2)

    if channel.kind == "bench":
        bench, jitter = channel.bench, channel.bench.jitter**2
        moving, ripple = _movement_variance(bench), bench.ripple**2 / share
        burst_mw = bench.burst_share * 10 ** (bench.burst_dbm / 10)
        # Live weights keep the movement and the switching out of the mean, and turn a listener
        # down while a strong burst lasts.
        followed = Fluctuations(
            links=_split(moving / share, reciprocal=switching, one_way=ripple),
            links_in_mean=LinkVariance(one_way=ripple + jitter / share),
            lasting_own=jitter / share,
            lasting_beat=both * (bench.overlap + jitter),
            noise=1 / bench.noise_samples,
            noise_scale=bench.noise_scale,
            burst_mw=burst_mw,
        )
        if live:
            return followed
        moved = moving * (1 / share + _rounds_alike(bench, rounds) - 1)
        return replace(
            followed,
            links=_split(moved, reciprocal=switching, one_way=ripple),
            links_in_mean=_split(moved, reciprocal=switching_in_mean, one_way=ripple),
            burst_mw=burst_mw * _BURST_MEAN,
            sounded_links=(1 - _RECIPROCITY) * moving / _LOOKS,
            levels=(_NEPERS_PER_DB * bench.level_error_db) ** 2,
        )
    if channel.kind == "paper":
        return Fluctuations(
            links=LinkVariance(reciprocal=1 / share + switching),
            links_in_mean=LinkVariance(reciprocal=1 / share + switching_in_mean),
            beat_offset=both / 2,
            beat_spread=both / 2,
        )
    return Fluctuations(
        links=LinkVariance(reciprocal=0.5 / share + switching),
        links_in_mean=LinkVariance(reciprocal=0.5 / share + switching_in_mean),
        beat_offset=both / 2,
        lasting_own=1 / share,
        lasting_beat=both,
        lasting_reciprocal=1 / share,
    )


def _movement_variance(bench: BenchModel) -> float:
    """Give the variance of a link's gain over its mean squared, as the room moves it."""
    # A body takes more from a link than it adds, so this stays below a log-normal's variance.
    return (_NEPERS_PER_DB * bench.movement_db) ** 2 / (
        1 + (_NEPERS_PER_DB * bench.movement_db) ** 2
    )


def _rounds_alike(bench: BenchModel, rounds: int) -> float:
    """Give the sum of the movement's correlation over all lags, as far as mixing lasts."""
    endless = 1 / math.tanh(bench.round_s / (2 * bench.movement_s))
    return max(min(endless, _MIXING_SHARE * rounds), 1.0)


def _split(moved: float, *, reciprocal: float, one_way: float) -> LinkVariance:
    """Add the two parts of a room's movement to a link's other variance."""
    return LinkVariance(
        reciprocal=reciprocal + _RECIPROCITY * moved, one_way=one_way + (1 - _RECIPROCITY) * moved
    )
