"""A room, with its Wi-Fi and the radios' gains, as a pure function of the seeds and the time."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.movement import Band, GaussMarkov, Multipath, People, Seeds
from airmean.channel.settings import RoomModel
from airmean.core.network import Network, Trace
from airmean.core.units import Complexes, Floats, from_db, to_db
from airmean.errors import InputError

logger = logging.getLogger(__name__)

MAX_MOVING_NODES = 1000
"""Made-up movement keeps about 600 bytes for each link."""

LEVEL_BAND_HZ = 2e6
"""A burst's level is its power in this width: that of the radios which measured real ones."""

_SHORTEST_S, _LONGEST_S = 1e-3, 80e-3  # The bursts in TinyOS's noise traces.
_MEAN_S = math.log(_LONGEST_S / _SHORTEST_S) / (1 / _SHORTEST_S - 1 / _LONGEST_S)
_BLOCK_S = 1.0  # The bursts of so long a stretch are drawn together.
_LEVEL_SPREAD_DB = 5.0  # From burst to burst, and as much again from listener to listener.

BURST_MEAN_OVER_MEDIAN = math.exp((_LEVEL_SPREAD_DB * math.log(10) / 10) ** 2)
"""A burst's mean power over its median, since its level is log-normal."""

# Each part of a room draws from a random stream of its own.
_PEOPLE, _FADING, _MULTIPATH, _WIFI, _DRIFT, _TX_STEPS, _RX_STEPS = range(201, 208)
_MOST_MOVEMENT_DB = 30.0  # The limit of the keys that hold it.
_STEP_DB, _STEPS = 0.25, 360  # Those of a Pluto's attenuator. Its RX gain spans fewer dB.
_MEMORY_PER_PERIOD = 0.19  # A cosine falls to 1/e in this fraction of its period.


def burst_dbm_in(level_dbm: float, band_hz: float, *, given_hz: float = LEVEL_BAND_HZ) -> float:
    """Give a burst's power in one width, from its power in another. It is white over both."""
    return level_dbm + 10 * math.log10(band_hz / given_hz)


class Bursts(NamedTuple):
    """Some bursts. Where they overlap, their powers add.

    Attributes:
        start_s: (bursts,).
        end_s: (bursts,).
        mw_per_hz: (bursts, listener) the power density of each.
    """

    start_s: Floats
    end_s: Floats
    mw_per_hz: Floats


class Wifi:
    """Bursts with Poisson starts, Pareto lengths and log-normal levels.

    Args:
        duty_cycle: The fraction of the time with at least one burst on the air.
        median_dbm: A burst's level at a listener, in ``LEVEL_BAND_HZ``.
    """

    def __init__(
        self, nodes: int, duty_cycle: float, median_dbm: float, seed: Sequence[int]
    ) -> None:
        self._nodes, self._median_dbm, self._seed = nodes, median_dbm, tuple(seed)
        self._per_second = -math.log1p(-duty_cycle) / _MEAN_S
        self._block = lru_cache(maxsize=4)(self._draw_block)

    def between(self, start_s: float, end_s: float) -> Bursts:
        """Give the bursts that are on the air at any time between these two."""
        first, last = (math.floor(time_s / _BLOCK_S) for time_s in (start_s - _LONGEST_S, end_s))
        blocks = [self._block(block) for block in range(first, last + 1)]
        bursts = Bursts(*map(np.concatenate, zip(*blocks, strict=True)))
        heard = (bursts.start_s < end_s) & (bursts.end_s > start_s)
        return Bursts(*(column[heard] for column in bursts))

    def mean_mw_per_hz(self, start_s: ArrayLike, duration_s: float) -> Floats:
        """Give (*times, listener) the mean power density over captures from these times on."""
        starts_s = np.ravel(start_s)
        mean = np.zeros((len(starts_s), self._nodes))
        blocks = starts_s // _BLOCK_S
        for block in np.unique(blocks) if self._per_second else ():
            begin_s = starts_s[blocks == block, None]
            bursts = self.between(begin_s.min(), begin_s.max() + duration_s)
            heard_s = np.minimum(bursts.end_s, begin_s + duration_s)
            heard_s -= np.maximum(bursts.start_s, begin_s)
            mean[blocks == block] = heard_s.clip(0) / duration_s @ bursts.mw_per_hz
        return mean.reshape(*np.shape(start_s), self._nodes)

    def _draw_block(self, block: int) -> Bursts:
        rng = np.random.default_rng([*self._seed, block % 2**63])
        count = rng.poisson(self._per_second * _BLOCK_S)
        start_s = (block + rng.random(count)) * _BLOCK_S
        length_s = 1 / rng.uniform(1 / _LONGEST_S, 1 / _SHORTEST_S, count)
        spread = rng.standard_normal((count, 1)) + rng.standard_normal((count, self._nodes))
        level_mw = from_db(self._median_dbm + _LEVEL_SPREAD_DB * spread)
        return Bursts(start_s, start_s + length_s, level_mw / LEVEL_BAND_HZ)


@dataclass(frozen=True, eq=False)
class Room:
    """Everything that makes the links of one moment differ from the network's.

    Time is in seconds since the radios were switched on. ``dataclasses.replace`` with another
    seed gives another realization of the same room.

    Attributes:
        network: The links' means.
        trace: Measured links of the same nodes, which then take the place of made-up movement.
        trace_start_s: The time in the trace at which the radios are switched on.
        bench_seed: If given, it draws the room's make-up in place of ``seed``: the walls' echoes,
            how far each link moves, and the radios' warming and steps. ``seed`` then draws only
            where people walk, and when Wi-Fi sends.
    """

    network: Network
    model: RoomModel
    seed: int = 0
    trace: Trace | None = None
    trace_start_s: float = 0.0
    bench_seed: int | None = None

    def __post_init__(self) -> None:
        made_up = self.model.movement_db or self.model.fading_db
        if made_up and self.network.size > MAX_MOVING_NODES:
            raise InputError(
                f"a room that moves holds up to {MAX_MOVING_NODES:,} nodes, not "
                f"{self.network.size:,}; use fewer, or --room still"
            )
        if self.trace and self.trace_start_s > self.trace.duration_s:
            raise InputError(
                f"--trace-start-s is {self.trace_start_s:g}, and the trace lasts "
                f"{self.trace.duration_s:.1f} s from its first sample; start before its end"
            )

    def __reduce__(self) -> tuple[object, ...]:
        # A sweep sends rooms to its workers. What is cached follows from the fields.
        return Room, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def moves(self) -> bool:
        """Whether links change by more than the radios' warming."""
        return bool(self.trace or self.model.movement_db or self.model.fading_db)

    def change(self, time_s: ArrayLike) -> Floats:
        """Give (*times, listener, sender) the gains over the network's: movement and warming."""
        tx_drift, rx_drift = self.drift(time_s)
        change = rx_drift[..., :, None] * tx_drift[..., None, :]
        if self.trace:
            mean = self.trace.network.gain
            gain = self.trace.gain_at(np.add(time_s, self.trace_start_s))
            change *= gain / np.where(mean > 0, mean, 1.0)
        elif self.model.movement_db:
            change *= self._people.at(time_s)
        if self.model.fading_db:
            upper = np.triu(self._fading.at(time_s), 1)
            change *= from_db(self.model.fading_db * (upper + upper.swapaxes(-1, -2)))
        return change

    def drift(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        """Give (*times, nodes) each transmitter's and each receiver's gain over its gain cold."""
        warmth = -np.expm1(-np.asarray(time_s) / self.model.warm_up_s)[..., None]
        tx_db, rx_db = self._drift_db
        return from_db(warmth * tx_db), from_db(warmth * rx_db)

    def tx_step_error(self, tx_gain_db: ArrayLike) -> Floats:
        """Give (..., nodes) the power sent over the power meant, at these attenuator settings."""
        return _look_up(self._step_errors[0], tx_gain_db)

    def rx_step_error(self, rx_gain_db: ArrayLike) -> Floats:
        """Give (..., nodes) the true RX gain over the nominal one, at these settings."""
        return _look_up(self._step_errors[1], rx_gain_db)

    def response(
        self, time_s: float, offsets_hz: ArrayLike, band_hz: Band, listener: int | None = None
    ) -> Complexes:
        """Give each link's amplitude at frequencies that are counted from the carrier.

        Returns:
            (listener, sender, offsets), or (sender, offsets) for one listener. Its square has a
            mean of 1 over ``band_hz``, so that a link keeps its gain in any band.
        """
        return self._multipath.response(time_s, offsets_hz, band_hz, listener)

    def statistics(self, times_s: Floats) -> RoomModel:
        """Give the model with its movement as measured at these evenly spaced times.

        That sums up a trace, people and slow fading alike. ``movement_db`` is then the RMS over
        the links, and ``movement_s`` a whole number of steps.
        """
        linked = self.network.gain > 0
        moved_db = to_db(np.where(linked, self.change(times_s), 1.0))
        moved_db -= moved_db.mean(axis=0)
        count = len(times_s)
        power = np.abs(np.fft.rfft(moved_db[:, linked], 2 * count, axis=0)) ** 2
        covariance = np.fft.irfft(power.mean(axis=1))[:count] / count
        lag = max(int(np.argmax(covariance < covariance[0] / math.e)), 1)
        both_ways = linked & linked.T
        forth, back = moved_db[:, both_ways], moved_db.swapaxes(1, 2)[:, both_ways]
        together, apart = float(np.sum(forth * back)), float(np.sum(forth**2))
        return self.model._replace(
            movement_db=min(math.sqrt(covariance[0]), _MOST_MOVEMENT_DB),
            movement_s=lag * float(times_s[1] - times_s[0]),
            reciprocity=min(max(together / apart, 0.0), 1.0) if apart else self.model.reciprocity,
        )

    def warn_if_outlasted(self, end_s: float) -> None:
        """Warn if the room is needed until ``end_s``, and its trace ends before that."""
        if self.trace and end_s > (left_s := self.trace.duration_s - self.trace_start_s):
            logger.warning(
                "the run outlasts its trace: it takes %.1f s of the room's time, sounding and "
                "planning included, and the trace holds %.1f s from its start at %g s. The rest "
                "plays the trace backwards; use fewer --rounds, an earlier --trace-start-s or a "
                "longer trace",
                *(end_s, left_s, self.trace_start_s),
            )

    @cached_property
    def wifi(self) -> Wifi:
        """The bursts of interference."""
        model = self.model
        return Wifi(self.network.size, model.burst_share, model.burst_dbm, [self.seed, _WIFI])

    def _seeds(self, stream: int) -> Seeds:
        make_up = self.seed if self.bench_seed is None else self.bench_seed
        return Seeds([make_up, stream], [self.seed, stream])

    @cached_property
    def _people(self) -> People:
        model, seeds = self.model, self._seeds(_PEOPLE)
        return People(
            self.network.size, model.movement_db, model.movement_s, model.reciprocity, seeds
        )

    @cached_property
    def _fading(self) -> GaussMarkov:
        memory_s = _MEMORY_PER_PERIOD * self.model.fading_period_s
        return GaussMarkov(self.network.gain.shape, memory_s, [self.seed, _FADING])

    @cached_property
    def _multipath(self) -> Multipath:
        model, seeds = self.model, self._seeds(_MULTIPATH)
        return Multipath(
            self.network.size, model.delay_spread_ns, model.movement_db, model.movement_s, seeds
        )

    @cached_property
    def _drift_db(self) -> Floats:
        rng = np.random.default_rng(self._seeds(_DRIFT).make_up)
        return self.model.gain_drift_db * rng.uniform(-1, 1, (2, self.network.size))

    @cached_property
    def _step_errors(self) -> list[Floats]:
        shape = self.network.size, _STEPS
        rngs = (np.random.default_rng(self._seeds(each).make_up) for each in (_TX_STEPS, _RX_STEPS))
        return [from_db(self.model.step_error_db * rng.standard_normal(shape)) for rng in rngs]


def _look_up(errors: Floats, gain_db: ArrayLike) -> Floats:
    """Pick from (nodes, steps) errors the one of each node's gain."""
    steps = np.rint(np.divide(gain_db, _STEP_DB)).astype(int) % _STEPS
    return np.asarray(errors[np.arange(len(errors)), steps])
