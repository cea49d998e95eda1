"""The ``bench`` channel: radios in a room, summed up by the figures of a ``BenchModel``."""

import math
from dataclasses import replace

import numpy as np

from airmean.channel.kinds import (
    MIXING_SHARE,
    EnergyError,
    Fluctuations,
    Kind,
    LinkVariance,
    Switching,
)
from airmean.channel.room import BURST_MEAN_OVER_MEDIAN, LEVEL_BAND_HZ, burst_dbm_in
from airmean.channel.settings import BenchModel, RoomModel
from airmean.core.units import Floats

SOUNDING_LOOKS = 4
"""The moments at which a sounding sees each link."""

_BUSIEST = 0.99  # Bursts that start at random never fill all the time.
_NEPERS_PER_DB = math.log(10) / 10
_NARROW_OVERLAP = 0.01  # That of 50 bins. Spread tones and wide subcarriers overlap far less.


def room_model(bench: BenchModel, band_hz: float) -> RoomModel:
    """Describe a made-up room with a bench's figures. Its noise is quoted in ``band_hz``."""
    return RoomModel(
        movement_db=bench.movement_db,
        movement_s=bench.movement_s,
        reciprocity=bench.reciprocity,
        burst_share=min(bench.burst_share, _BUSIEST),
        burst_dbm=burst_dbm_in(bench.burst_dbm, LEVEL_BAND_HZ, given_hz=band_hz),
        step_error_db=bench.level_error_db,
    )


class Bench(Kind):
    """Half duplex, energies summed over a band, and gains known only as well as measured."""

    name = "bench"
    on_radios = True

    def __init__(self, figures: BenchModel) -> None:
        self.figures = figures
        self.measures_links, self.max_power_mw = figures.measures_links, figures.max_power_mw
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
        followed = Fluctuations(
            links=self._split(moving / duty, reciprocal=switching.variance, one_way=ripple),
            links_in_mean=LinkVariance(one_way=ripple + jitter / duty),
            lasting_own=jitter / duty,
            lasting_beat=switching.both * (bench.overlap + jitter),
            noise=1 / bench.noise_samples,
            noise_scale=bench.noise_scale,
            burst_mw=burst_mw,
            compression=bench.compression**2,
        )
        if live:
            return followed
        moved = moving * (1 / duty + self._rounds_alike(rounds) - 1)
        return replace(
            followed,
            links=self._split(moved, reciprocal=switching.variance, one_way=ripple),
            links_in_mean=self._split(moved, reciprocal=switching.in_mean, one_way=ripple),
            burst_mw=burst_mw * BURST_MEAN_OVER_MEDIAN,
            sounded_links=(1 - bench.reciprocity) * moving / SOUNDING_LOOKS,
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

    def remedy(self, cause: str, *, live: bool) -> str | None:
        """Name the flag that changes the waveform or the weights."""
        if cause == "interference" and self.figures.overlap > _NARROW_OVERLAP:
            return "widen the shared subcarriers, as with --bins 2000, or give more --rounds"
        if cause == "noise" and self.figures.burst_share:
            return "move to a carrier without Wi-Fi, or give more --rounds"
        if cause in ("interference", "imbalance") and not live:
            return "use --weights live"
        return None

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
