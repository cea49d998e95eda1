"""The medium: what each radio's antenna picks up from all the others, and from its own."""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airmean.channel.room import Room
from airmean.core.network import Network
from airmean.core.units import Floats, Ints, from_db
from airmean.emulator.air.flaws import Flaws
from airmean.emulator.air.front_end import FrontEnd, RoomClock
from airmean.emulator.air.lines import Field, Scene, Transmitter, synthesise
from airmean.emulator.settings import AirSettings
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.levels import Words
from airmean.sdr.settings import SignalSettings

_KNOTS = 256  # More lines than this are interpolated, which errs by about -80 dB at 20 MS/s.
_USED_SHARE = 0.4  # Of the sample rate, either side of the carrier.
_NEPERS_PER_DB = math.log(10) / 20


class Responses:
    """What each link does to a line, apart from its gain.

    A link's gain is its mean over the band in use. That is the two bands of ``signal`` for a
    listener at that sample rate, and most of the listener's passband for any other.
    """

    def __init__(
        self, room: Room, signal: SignalSettings, settings: AirSettings, rng: np.random.Generator
    ) -> None:
        self._room, self._signal = room, signal
        self._droop = settings.droop_db * _NEPERS_PER_DB
        shape = room.network.gain.shape
        slant = np.arctan(settings.tilt_db * _NEPERS_PER_DB / 2 * rng.standard_normal(shape))
        phase = np.exp(2j * np.pi * rng.random(shape))
        self._level = (phase * np.cos(slant)).astype(np.complex64)
        self._ripple = (phase * np.sin(slant)).astype(np.complex64)

    def at(
        self, time_s: float, listener: int, rate_hz: float, sender: Ints, offset_hz: Floats
    ) -> Field:
        """Give (lines,) the amplitude of each, ``offset_hz`` from the listener's carrier."""
        # A faint echo makes such a ripple: -1 at the lower subcarrier and 1 at the upper.
        low_hz, high_hz = self._signal.subcarriers_hz
        radians = (offset_hz - self._signal.centre_hz) * (np.pi / (high_hz - low_hz))
        response = self._ripple[listener].take(sender) * np.sin(radians.astype(np.float32))
        response += self._level[listener].take(sender)
        band_hz = -_USED_SHARE * rate_hz, _USED_SHARE * rate_hz
        if math.isclose(rate_hz, self._signal.sample_rate_hz, rel_tol=1e-4):
            band_hz = self._signal.bands_hz[0][0], self._signal.bands_hz[1][1]
        mean_square = (band_hz[0] ** 2 + band_hz[0] * band_hz[1] + band_hz[1] ** 2) / 3
        nepers = (mean_square - offset_hz**2) * (self._droop / (_USED_SHARE * rate_hz) ** 2)
        response *= np.exp(nepers.astype(np.float32))
        if self._room.model.delay_spread_ns:
            response *= self._multipath(time_s, listener, rate_hz, band_hz, sender, offset_hz)
        return np.asarray(response)

    def _multipath(
        self,
        time_s: float,
        listener: int,
        rate_hz: float,
        band_hz: tuple[float, float],
        sender: Ints,
        offset_hz: Floats,
    ) -> Field:
        few = len(sender) <= _KNOTS
        knots_hz = offset_hz if few else np.linspace(-rate_hz / 2, rate_hz / 2, _KNOTS)
        table = self._room.response(time_s, knots_hz, band_hz, listener).astype(np.complex64)
        table[listener] = 1  # A radio's own leak does not pass through the room.
        if few:
            return np.asarray(table[sender, np.arange(len(sender))])
        place = (offset_hz / rate_hz + 0.5) * (_KNOTS - 1)
        knot = np.minimum(place.astype(np.int64), _KNOTS - 2)
        part, knot = (place - knot).astype(np.float32), knot + sender * _KNOTS
        return np.asarray(table.take(knot) * (1 - part) + table.take(knot + 1) * part)


MAX_RADIOS = 200
"""Each is a port, a thread and, in a run, a process."""


class Air:
    """A room with radios that have the flaws of real ones. It serves one thread at a time.

    Args:
        noise_dbm: Thermal noise in each band of ``signal``: one figure, or one for each node.
        seed: Draws the noise.
        bench_seed: Draws the radios' flaws. Default: ``seed``.
        room: Default: a still one, as ``settings`` adjust it.
        elapsed_s: The room's time at the first capture.

    Attributes:
        gain: (listener, sender) the true mean gains, with the gain errors of cold radios in them.
        clock: The room's time.
    """

    def __init__(
        self,
        network: Network,
        *,
        noise_dbm: ArrayLike,
        settings: AirSettings = AirSettings(),
        signal: SignalSettings = SignalSettings(),
        seed: int = 0,
        bench_seed: int | None = None,
        room: Room | None = None,
        elapsed_s: float = 0.0,
    ) -> None:
        size = network.size
        if size > MAX_RADIOS:
            raise InputError(
                f"the software air carries up to {MAX_RADIOS} radios, not {size:,}; "
                "for more, use simulate --channel bench"
            )
        self._settings = settings = settings.in_effect()
        make_up_seed = seed if bench_seed is None else bench_seed
        own_seed, *flaw_seeds = np.random.SeedSequence([make_up_seed, size]).spawn(size + 1)
        noise_seeds = np.random.SeedSequence([seed, size, 1]).spawn(size)
        rng = np.random.default_rng(own_seed)
        self.nodes = network.nodes
        self.room = room or Room(network, settings.room_model("still"), seed, bench_seed=bench_seed)
        self.clock = RoomClock(size, elapsed_s)
        flaws = [
            Flaws(settings, np.random.Generator(np.random.SFC64(child.spawn(1)[0])))
            for child in flaw_seeds
        ]
        self.radios = [
            FrontEnd(row, self.clock, settings, signal, flaws[row], noise_seeds[row])
            for row in range(size)
        ]
        tx_error, rx_error = from_db(settings.gain_spread_db * rng.uniform(-1, 1, (2, size)))
        self.gain = network.gain * np.outer(rx_error, tx_error)
        self._noise_mw_per_hz = np.full(size, from_db(noise_dbm)) / signal.band_hz
        self._responses = Responses(self.room, signal, settings, rng)
        # For each link: which emission its listener heard last, and from which sample on.
        self._heard, self._heard_since = np.full((2, size, size), -1)
        # All listeners of a slot ask for the same, so the last answers are kept.
        self._moment = lru_cache(maxsize=1)(self._room_at)
        self._scene = lru_cache(maxsize=1)(self._gather)
        self._rx_step_error = cache(self.room.rx_step_error)

    def receive(self, listener: int, count: int) -> Words:
        """Give a radio's next samples. They follow on from its last unless it has paused."""
        radio = self.radios[listener]
        tuning, time_s = radio.tuning, radio.begin_capture()
        change, rx_drift = self._moment(time_s)
        arriving = np.zeros(count, dtype=np.complex64)
        noise_mw_per_hz = float(self._noise_mw_per_hz[listener])
        if tuning.rx_lo_on and (scene := self._scene(self._transmit_settings())):
            gain = self.gain[listener] * change[listener] / rx_drift[listener]
            gain[listener] = 10 ** (self._settings.self_gain_db / 10)
            self._add_scene(arriving, scene, listener, time_s, np.sqrt(gain, dtype=np.float32))
            noise_mw_per_hz += _rounding_mw_per_hz(scene, gain, tuning.rx_lo_hz)
        noise_mw = (noise_mw_per_hz + self._bursts(listener, time_s, count)) * tuning.rx_rate_hz
        gain_error = rx_drift[listener] * self._rx_step_error(tuning.rx_gain_db)[listener]
        return radio.digitise(arriving, noise_mw, gain_error)

    def _room_at(self, time_s: float) -> tuple[Floats, Floats]:
        return self.room.change(time_s), self.room.drift(time_s)[1]

    def _transmit_settings(self) -> tuple[object, ...]:
        """List all that the scene depends on, since drivers change a radio's tuning directly."""
        return self.clock.slot, *(
            (radio.changes, tx.tx_lo_hz, tx.tx_rate_hz, tx.tx_gain_db, tx.correction_ppm)
            if (tx := radio.tuning).tx_lo_on
            else None
            for radio in self.radios
        )

    def _gather(self, _settings: object) -> Scene | None:
        errors = self.room.tx_step_error([radio.tuning.tx_gain_db for radio in self.radios])
        leak, floor_mw = from_db([self._settings.lo_leakage_db, self._settings.leak_floor_dbm])
        transmitters = []
        for row, radio in enumerate(self.radios):
            if (tx := radio.tuning).tx_lo_on:
                pace, full_mw = radio.pace, levels.full_scale_mw(tx.tx_gain_db) * errors[row]
                roots_mw = math.sqrt(full_mw), math.sqrt(full_mw * leak + floor_mw)
                rates_hz = tx.tx_lo_hz * pace, tx.tx_rate_hz * pace
                transmitters.append(Transmitter(row, *rates_hz, *roots_mw, radio.emission))
        return Scene.of(transmitters) if transmitters else None

    def _add_scene(
        self,
        arriving: Field,
        scene: Scene,
        listener: int,
        time_s: float,
        root_gain: NDArray[np.float32],
    ) -> None:
        """Add every line in the listener's passband, as its own crystal makes them appear."""
        radio, count = self.radios[listener], len(arriving)
        rx = radio.tuning
        root_mw = scene.root_mw * root_gain.take(scene.sender)
        if rx.tx_lo_on:
            own = np.argmax(scene.sender[: len(scene.transmitters)] == listener)
            root_mw[own] += 10 ** (self._settings.own_carrier_dbm / 20)
        offset_hz = scene.frequency_hz / radio.pace - rx.rx_lo_hz
        kept = np.flatnonzero((np.abs(offset_hz) < rx.rx_rate_hz / 2) & (root_mw != 0))
        sender, offset_hz, root_mw = scene.sender[kept], offset_hz[kept], root_mw[kept]
        root_mw *= self._responses.at(time_s, listener, rx.rx_rate_hz, sender, offset_hz)
        cycles, passed = offset_hz / rx.rx_rate_hz, self._follow(listener)
        group = np.array([each.group for each in self.radios]).take(sender)
        arriving += radio.mix(synthesise(cycles, root_mw, passed.take(sender), count, group))

        # A waveform that ends, or begins with junk, is taken out again where it is not played.
        for each in scene.transmitters:
            emission, first = each.emission, passed[each.row]
            if emission and (emission.samples or first < len(emission.junk)):
                its = (sender == each.row) & (kept >= len(scene.transmitters))
                played = radio.mix(synthesise(cycles[its], root_mw[its], first, count, group[its]))
                if emission.samples:
                    end = max(round(emission.samples * rx.rx_rate_hz / each.rate_hz) - first, 0)
                    arriving[end:] -= played[end:]
                    played[end:] = 0
                junk = emission.junk[first : first + count] * (each.root_mw * root_gain[each.row])
                arriving[: len(junk)] += junk * its.any() - played[: len(junk)]

    def _follow(self, listener: int) -> NDArray[np.int64]:
        """Count the listener's samples since it first heard each sender's present emission."""
        now, changes = self.radios[listener].samples_passed, [each.changes for each in self.radios]
        self._heard_since[listener, self._heard[listener] != changes] = now
        self._heard[listener] = changes
        return np.asarray(now - self._heard_since[listener])

    def _bursts(self, listener: int, time_s: float, count: int) -> float | NDArray[np.float32]:
        """Give (samples,) the power density of Wi-Fi during a capture, or 0 if there is none."""
        rx = self.radios[listener].tuning
        if not (self.room.model.burst_share and rx.rx_lo_on):
            return 0.0
        bursts = self.room.wifi.between(time_s, time_s + count / rx.rx_rate_hz)
        mw_per_hz = np.zeros(count, np.float32)
        for start_s, end_s, level in zip(*bursts, strict=True):
            first, last = (max(round((at - time_s) * rx.rx_rate_hz), 0) for at in (start_s, end_s))
            mw_per_hz[first:last] += level[listener]
        return mw_per_hz if len(bursts.start_s) else 0.0


def _rounding_mw_per_hz(scene: Scene, gain: Floats, rx_lo_hz: float) -> float:
    """Give the noise that the senders' DACs add at a listener."""
    return sum(
        float(gain[each.row]) * each.root_mw**2 * each.emission.rest / each.rate_hz
        for each in scene.transmitters
        if each.emission and abs(each.carrier_hz - rx_lo_hz) < each.rate_hz / 2
    )
