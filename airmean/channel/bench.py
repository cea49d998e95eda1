"""The ``bench`` channel: radios in a room, as the figures of a ``BenchModel`` and over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from airmean.channel.kinds import (
    MIXING_SHARE,
    EnergyError,
    Fluctuations,
    Kind,
    LinkVariance,
    Switching,
)
from airmean.channel.room import BURST_MEAN_OVER_MEDIAN, LEVEL_BAND_HZ, Room, burst_dbm_in
from airmean.channel.settings import BenchModel, RoomModel
from airmean.channel.timing import first_round_s, sounding_s
from airmean.core.units import Floats, from_db

LEAST_MOVEMENT_DB = 0.1
"""A sounding that finds less movement has only seen the radios warm."""

_BUSIEST = 0.99  # Bursts that start at random never fill all the time.
_NEPERS_PER_DB = math.log(10) / 10
_NARROW_OVERLAP = 0.01  # That of 50 bins.
_POOR_SHARE_IF_NARROW = 0.03  # One flag would do far better, so the warning comes early.
_SPREAD_OVERLAP = 1e-5  # Spread tones overlap less than this, and shared ones more.
# Of the error in a link whose pilot waits, the part that a listener's total does not reveal.
# It is fitted to dry runs among people, with 5 to 50 nodes and 1 to 8 pilots.
_UNREVEALED = 0.3

_SAMPLED_ROUNDS, _SAMPLED_GAINS = 300, 1_000_000  # The most that a room's figures rest on.
_FEWEST_SAMPLED = 8  # However short the run, the movement takes some rounds to show.
_ROOM_STREAM, _LEVEL_STREAM = 106, 109


def sounding_looks(bench: BenchModel) -> int:
    """Count a sounding's independent looks at a moving link: more if no round will measure it."""
    return 4 if bench.measures_links else 8


def room_model(bench: BenchModel, band_hz: float) -> RoomModel:
    """Describe a made-up room with a bench's figures. Its noise is quoted in ``band_hz``."""
    return RoomModel(
        movement_db=bench.movement_db,
        movement_s=bench.movement_s,
        reciprocity=bench.reciprocity,
        burst_share=min(bench.burst_share, _BUSIEST),
        burst_dbm=burst_dbm_in(bench.burst_dbm, LEVEL_BAND_HZ, given_hz=band_hz),
    )


class Bench(Kind):
    """Half duplex, energies summed over a band, and gains known only as well as measured."""

    name = "bench"
    on_radios = True

    def __init__(self, figures: BenchModel) -> None:
        self.figures = figures
        self.measures_links, self.max_power_mw = figures.measures_links, figures.max_power_mw
        if figures.overlap > _NARROW_OVERLAP:
            self.poor_share = _POOR_SHARE_IF_NARROW
        self.energy_error = EnergyError(
            jitter=figures.jitter,
            overlap=figures.overlap,
            noise_samples=figures.noise_samples,
            noise_scale=figures.noise_scale,
        )

    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """Live weights keep movement and switching out of the mean, and mute a burst's victim."""
        bench, duty, jitter = self.figures, switching.duty, self.figures.jitter**2
        moving, ripple = self._movement_variance(), bench.ripple**2 / duty
        burst_mw = bench.burst_share * 10 ** (bench.burst_dbm / 10)
        moved = moving * (1 / duty + self._rounds_alike(rounds) - 1)
        missed = self._missed(switching) * moved
        one_way = ripple + (jitter + bench.pilot_error**2) / duty
        followed = Fluctuations(
            links=self._split(moving / duty, reciprocal=switching.variance, one_way=ripple),
            links_in_mean=LinkVariance(one_way=one_way + missed),
            lasting_own=jitter / duty,
            lasting_beat=switching.both * (bench.overlap + jitter),
            noise=1 / bench.noise_samples,
            noise_scale=bench.noise_scale,
            burst_mw=burst_mw,
            compression=bench.compression**2,
        )
        if live:
            return followed
        return replace(
            followed,
            links=self._split(moved, reciprocal=switching.variance, one_way=ripple),
            links_in_mean=self._split(moved, reciprocal=switching.in_mean, one_way=ripple),
            burst_mw=burst_mw * BURST_MEAN_OVER_MEDIAN,
            sounded_links=(1 - bench.reciprocity) * moving / sounding_looks(bench),
            sounded_noise=1 / bench.sounding_samples,
            levels=(_NEPERS_PER_DB * bench.level_error_db) ** 2,
        )

    def gain_variance(self, gain: Floats, noise_mw: Floats, *, live: bool = False) -> Floats:
        """A sounding errs by its floor and its noise. Live weights leave only the second."""
        bench = self.figures
        inverse_snr = noise_mw[:, None] / np.where(gain > 0, gain * bench.sounding_mw, np.inf)
        from_noise = (2 * inverse_snr + inverse_snr**2) / bench.sounding_samples
        # A link lost in the noise is off by no more than its own size.
        variance = np.minimum(bench.gain_error**2 + from_noise, 1.0)
        return np.asarray(np.maximum(variance - bench.gain_error**2, 0.0) if live else variance)

    def remedy(self, cause: str, *, live: bool, tuned: bool) -> str | None:
        """Name the flag that changes the waveform or the weights."""
        bench = self.figures
        # On narrow subcarriers a plan takes small steps, so slow mixing has the same cure.
        if bench.overlap > _NARROW_OVERLAP and cause != "noise":
            moves = bench.movement_db >= LEAST_MOVEMENT_DB and not live
            return (
                "widen the shared subcarriers with --bins 2000" + moves * ", and use --weights live"
            )
        if not tuned:
            return None
        if cause == "noise" and bench.burst_share:
            return "move to a carrier without Wi-Fi, or give more --rounds"
        moved = cause == "interference" and bench.movement_db >= LEAST_MOVEMENT_DB
        if (moved or cause == "imbalance") and not live:
            return "use --weights live"
        if cause == "interference" and bench.overlap > _SPREAD_OVERLAP:
            return "give more --bins or --rounds"
        return None

    def _missed(self, switching: Switching) -> float:
        """Give the share of a link's movement that live weights miss while its pilot waits."""
        bench = self.figures
        measured = min(2 * bench.pilots / switching.nodes, 1.0) if bench.pilots else 1.0
        # What the last measurement still explains, averaged over its geometric age.
        kept, chance = math.exp(-2 * bench.round_s / bench.movement_s), measured * switching.duty
        explained = chance * kept / (1 - (1 - chance) * kept)
        return _UNREVEALED * (1 - measured) * (1 - explained)

    def _movement_variance(self) -> float:
        """Give the variance of a link's gain over its mean squared, as the room moves it."""
        # A body takes more from a link than it adds, so this stays below a log-normal's variance.
        squared = (_NEPERS_PER_DB * self.figures.movement_db) ** 2
        return squared / (1 + squared)

    def _rounds_alike(self, rounds: int) -> float:
        """Give the sum of the movement's correlation over all lags, as far as mixing lasts."""
        endless = 1 / math.tanh(self.figures.round_s / (2 * self.figures.movement_s))
        return max(min(endless, MIXING_SHARE * rounds), 1.0)

    def _split(self, moved: float, *, reciprocal: float, one_way: float) -> LinkVariance:
        """Add the two parts of a room's movement to a link's other variance."""
        shared = self.figures.reciprocity * moved
        return LinkVariance(reciprocal=reciprocal + shared, one_way=one_way + moved - shared)


@dataclass(frozen=True, eq=False)
class TimeVaryingChannel:
    """What changes around a simulated bench once it has been sounded.

    Attributes:
        sounding_mw: The power at which the sounding was sent.
        band_hz: The width in which noise is quoted.
        capture_s: The length of one capture.
        looks: The moments at which the sounding saw each link.
        tx_gain_db: Gives the TX gain that a radio sets for a power. By default it never changes.
        level_error_db: A further RMS error of each radio's gains, which lasts the whole run.
    """

    room: Room
    sounding_mw: float
    band_hz: float
    capture_s: float
    looks: int
    tx_gain_db: Callable[[float], float] | None = None
    level_error_db: float = 0.0

    def realization(self, index: int) -> Self:
        """Give another room of the same kind. The first is the software air's for this seed."""
        if index == 0:
            return self
        rng = np.random.default_rng([self.room.seed, _ROOM_STREAM, index])
        return replace(self, room=replace(self.room, seed=int(rng.integers(2**63))))

    @cached_property
    def sounded_change(self) -> Floats:
        """(listener, sender) the gains that a sounding finds, over the links' means."""
        shares = (np.arange(self.looks) + 0.5) / self.looks
        change = self.room.change(shares * sounding_s(self.room.network.size)).mean(axis=0)
        return np.where(change > 0, change, 1.0)

    def lasting_change(self, alpha: Floats) -> Floats:
        """Give (listener, sender) what turns the room's change into that since the sounding."""
        rng = np.random.default_rng([self.room.seed, _LEVEL_STREAM])
        sending, receiving = from_db(rng.normal(0, self.level_error_db, (2, len(alpha))))
        if self.tx_gain_db:  # A radio that sends far less than it sounded moves its attenuator.
            sending *= self.room.tx_step_error([self.tx_gain_db(mw) for mw in alpha.tolist()])
            sending /= self.room.tx_step_error(self.tx_gain_db(self.sounding_mw))
        return np.asarray(receiving[:, None] * sending / self.sounded_change)

    def burst_mw(self, start_s: Floats) -> Floats:
        """Give (*times, listener) the interference in captures that begin at these times."""
        return self.room.wifi.mean_mw_per_hz(start_s, self.capture_s) * self.band_hz

    def figures(self, round_s: float, rounds: int) -> dict[str, float]:
        """Sum the room up for planning, as a sounding would, in the fields of ``BenchModel``."""
        room, model, nodes = self.room, self.room.model, self.room.network.size
        # What counts is how far the radios have warmed by the time that the nodes mix.
        times_s = sounding_s(nodes) / 2, first_round_s(nodes) + MIXING_SHARE * rounds * round_s
        warmed_db = (
            float(np.ptp(np.exp(-np.divide(times_s, model.warm_up_s)))) * model.gain_drift_db
        )
        figures = {"sounding_mw": self.sounding_mw / 2, "level_error_db": warmed_db / math.sqrt(3)}
        if model.burst_share:
            level_dbm = burst_dbm_in(model.burst_dbm, self.band_hz)
            figures |= {"burst_share": model.burst_share, "burst_dbm": level_dbm}
        if room.moves:
            count = max(min(rounds, _SAMPLED_ROUNDS, _SAMPLED_GAINS // nodes**2), _FEWEST_SAMPLED)
            seen = room.statistics(first_round_s(nodes) + round_s * np.arange(count))._asdict()
            figures |= {key: seen[key] for key in ("movement_db", "movement_s", "reciprocity")}
        return figures
