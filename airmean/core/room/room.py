"""A room and the radios in it, as a pure function of the seed and of the room's time."""

import logging
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.network import Network
from airmean.core.room.model import RoomModel
from airmean.core.room.multipath import Band, Multipath
from airmean.core.room.people import People
from airmean.core.room.wander import Wander
from airmean.core.room.wifi import Wifi
from airmean.core.trace import Trace
from airmean.core.types import Complexes, Floats
from airmean.core.units import from_db
from airmean.errors import InputError

logger = logging.getLogger(__name__)

MAX_MOVING_NODES = 1000
"""Made-up movement keeps about 600 bytes for each link."""

_PEOPLE, _FADING, _MULTIPATH, _WIFI, _DRIFT, _TX_STEPS, _RX_STEPS = range(201, 208)
_STEP_DB = 0.25
_STEPS = 360  # A Pluto's attenuator has as many, and its RX gain spans fewer dB.
_MEMORY_A_PERIOD = 0.19  # A cosine falls to 1/e in this share of its period.


@dataclass(frozen=True, eq=False)
class Room:
    """Everything that makes the links of one moment differ from the network's.

    Time is in seconds since the radios were switched on. ``dataclasses.replace`` with another
    seed gives another realization of the same room.

    Attributes:
        network: The links' means.
        trace: Measured links of the same nodes, which then take the place of made-up movement.
        trace_start_s: The time in the trace at which the radios are switched on.
    """

    network: Network
    model: RoomModel
    seed: int = 0
    trace: Trace | None = None
    trace_start_s: float = 0.0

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

    def gain(self, time_s: ArrayLike) -> Floats:
        """Give (*times, listener, sender) the linear gains, each its mean over the band in use."""
        return self.network.gain * self.change(time_s)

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
            mean of 1 over ``band_hz``, so that ``gain`` stays the link's gain in any band.
        """
        return self._multipath.response(time_s, offsets_hz, band_hz, listener)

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

    @cached_property
    def _people(self) -> People:
        model, seed = self.model, [self.seed, _PEOPLE]
        return People(
            self.network.size, model.movement_db, model.movement_s, model.reciprocity, seed
        )

    @cached_property
    def _fading(self) -> Wander:
        memory_s = _MEMORY_A_PERIOD * self.model.fading_period_s
        return Wander(self.network.gain.shape, memory_s, [self.seed, _FADING])

    @cached_property
    def _multipath(self) -> Multipath:
        model, seed = self.model, [self.seed, _MULTIPATH]
        return Multipath(
            self.network.size, model.delay_spread_ns, model.movement_db, model.movement_s, seed
        )

    @cached_property
    def _drift_db(self) -> Floats:
        rng = np.random.default_rng([self.seed, _DRIFT])
        return self.model.gain_drift_db * rng.uniform(-1, 1, (2, self.network.size))

    @cached_property
    def _step_errors(self) -> list[Floats]:
        shape = self.network.size, _STEPS
        rngs = (np.random.default_rng([self.seed, stream]) for stream in (_TX_STEPS, _RX_STEPS))
        return [from_db(self.model.step_error_db * rng.standard_normal(shape)) for rng in rngs]


def _look_up(errors: Floats, gain_db: ArrayLike) -> Floats:
    steps = np.rint(np.divide(gain_db, _STEP_DB)).astype(int) % _STEPS
    return np.asarray(errors[np.arange(len(errors)), steps])
