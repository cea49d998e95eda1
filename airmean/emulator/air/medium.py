"""The medium: what each radio's antenna picks up from all the others, and from its own."""

import cmath
import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.movement import Band
from airmean.channel.room import Room
from airmean.core.network import Network
from airmean.core.units import Floats, from_db
from airmean.emulator.air.flaws import Flaws
from airmean.emulator.air.front_end import FrontEnd, RoomClock, Stream
from airmean.emulator.air.lines import (
    Field,
    Links,
    Scene,
    Singles,
    Transmitter,
    propagate,
    synthesise,
)
from airmean.emulator.settings import AirSettings
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.levels import Words
from airmean.sdr.settings import SignalSettings

MAX_RADIOS = 200
"""Each is a port, a thread and, in a run, a process."""

_KNOTS = 256  # A response is interpolated between so many, and errs by -80 dB at 20 MS/s.
_PASSBAND = 0.4  # Of the sample rate, either side of the carrier. The droop is stated there.
_NEPERS_PER_DB = math.log(10) / 20


class Responses:
    """How each link's amplitude varies over frequency: by multipath, a tilt, and the filters.

    A link's gain is its mean over the band in use. That is the two bands of ``signal`` for a
    listener at that sample rate, and most of the listener's passband for any other.
    """

    def __init__(
        self, room: Room, signal: SignalSettings, settings: AirSettings, rng: np.random.Generator
    ) -> None:
        self._room, self._signal = room, signal
        self._droop_nepers = settings.droop_db * _NEPERS_PER_DB
        shape = room.network.gain.shape
        slant = np.arctan(settings.tilt_db * _NEPERS_PER_DB / 2 * rng.standard_normal(shape))
        phase = np.exp(2j * np.pi * rng.random(shape))
        self._level = (phase * np.cos(slant)).astype(np.complex64)
        self._ripple = (phase * np.sin(slant)).astype(np.complex64)
        self._passband = lru_cache(maxsize=2)(self._lay_out)

    def at(self, time_s: float, listener: int, rate_hz: float, root_gain: Singles) -> Links:
        """Give one listener's links, whose gains have these (senders,) square roots."""
        band_hz, knots_hz, droop = self._passband(rate_hz)
        smooth = self._room.response(time_s, knots_hz, band_hz, listener).astype(np.complex64)
        smooth[listener] = 1  # A radio's own leak does not pass through the room.
        smooth *= droop
        # A faint echo makes the tilt: a ripple of -1 at the lower subcarrier and 1 at the upper.
        low_hz, high_hz = self._signal.subcarriers_hz
        echo_s = 0.5 / (high_hz - low_hz)
        level, ripple = self._level[listener] * root_gain, self._ripple[listener] * root_gain
        return Links(smooth, level, ripple, echo_s * rate_hz, -echo_s * self._signal.centre_hz)

    def _lay_out(self, rate_hz: float) -> tuple[Band, Floats, Field]:
        """Give the band in use at a sample rate, the knots, and the filters' gain at each."""
        edge_hz = _PASSBAND * rate_hz
        low_hz, high_hz = -edge_hz, edge_hz
        if math.isclose(rate_hz, self._signal.sample_rate_hz, rel_tol=1e-4):
            (low_hz, _), (_, high_hz) = self._signal.bands_hz
        knots_hz = np.linspace(-rate_hz / 2, rate_hz / 2, _KNOTS)
        # Well below their corners, the filters lose dB in proportion to the offset squared.
        mean_square_hz = (low_hz**2 + low_hz * high_hz + high_hz**2) / 3
        droop = np.exp(self._droop_nepers * (mean_square_hz - knots_hz**2) / edge_hz**2)
        return (low_hz, high_hz), knots_hz, droop.astype(np.complex64)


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
        # A run that is resumed must find its radios again, so these seeds must not change.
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
        _compile_loops()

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
            arriving = self._hear(scene, listener, time_s, np.sqrt(gain, dtype=np.float32), count)
            noise_mw_per_hz += _rounding_mw_per_hz(scene, gain, tuning.rx_lo_hz)
        noise_mw = (noise_mw_per_hz + self._bursts(listener, time_s, count)) * tuning.rx_rate_hz
        gain_error = rx_drift[listener] * self._rx_step_error(tuning.rx_gain_db)[listener]
        return radio.digitise(arriving, noise_mw, gain_error)

    def starves(self, listener: int, sender: int, count: int) -> bool:
        """Tell whether so many samples of a listener would outlast a sender's stream."""
        rx, tx = self.radios[listener], self.radios[sender]
        samples = count * tx.tuning.tx_rate_hz / rx.tuning.rx_rate_hz
        stream = tx.stream if tx.tuning.tx_lo_on else None
        return stream is not None and stream.lacks(listener, rx.samples_passed, samples)

    def _room_at(self, time_s: float) -> tuple[Floats, Floats]:
        """Give each link's gain over its mean, and the part that is each receiver's warming."""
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
        """Collect what all radios send. The argument serves only as the cache's key."""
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

    def _hear(
        self, scene: Scene, listener: int, time_s: float, root_gain: Singles, count: int
    ) -> Field:
        """Sum every line in the listener's passband, as its own crystal makes them appear."""
        radio, carriers = self.radios[listener], len(scene.transmitters)
        rx = radio.tuning
        links = self._responses.at(time_s, listener, rx.rx_rate_hz, root_gain)
        cycles, root_mw = propagate(scene, links, *radio.true_rx_hz)
        if rx.tx_lo_on:
            own = np.argmax(scene.sender[:carriers] == listener)
            root_mw[own] += 10 ** (self._settings.own_carrier_dbm / 20)
        passed, groups = self._follow(listener), np.array([each.group for each in self.radios])
        arriving = synthesise(cycles, root_mw, scene.sender, passed, groups, count)

        for each in scene.transmitters:
            sender, first = self.radios[each.row], passed[each.row]
            its_group = arriving[sender.group]
            if sender.stream:
                its_group += self._hear_stream(sender.stream, each, listener, links, count)
            elif each.emission and len(junk := each.emission.junk[int(first) :][:count]):
                # The waveform is taken out again where the junk is heard in its place.
                its = carriers + np.flatnonzero(scene.sender[carriers:] == each.row)
                lines = cycles[its], root_mw[its], scene.sender[its]
                its_group[: len(junk)] -= synthesise(*lines, passed, groups, len(junk)).sum(axis=0)
                if root_mw[its].any():
                    its_group[: len(junk)] += junk * (each.root_mw * root_gain[each.row])
        return radio.mix(arriving)

    def _hear_stream(
        self, stream: Stream, sender: Transmitter, listener: int, links: Links, count: int
    ) -> Field:
        """Give the next stretch of a stream. It passes through the air as a waveform of its own."""
        radio = self.radios[listener]
        carrier_hz, rate_hz = radio.true_rx_hz
        stretch, lead = stream.take(listener, radio.samples_passed, count, sender.rate_hz / rate_hz)
        emission = self.radios[sender.row].emit_once(stretch)
        scene = Scene.of([sender._replace(emission=emission, leak_root_mw=0.0)])
        lines = *propagate(scene, links, carrier_hz, rate_hz), scene.sender
        size = len(self.radios)
        heard = synthesise(*lines, np.full(size, lead), np.zeros(size, np.int64), count)[0]
        # The two carriers have been turning against each other since before the stretch began.
        turns = (sender.carrier_hz - carrier_hz) / rate_hz * (radio.samples_passed - lead)
        return np.asarray(heard * cmath.exp(2j * math.pi * turns))

    def _follow(self, listener: int) -> Floats:
        """Count the listener's samples since it first heard each sender's present emission."""
        now, changes = self.radios[listener].samples_passed, [each.changes for each in self.radios]
        self._heard_since[listener, self._heard[listener] != changes] = now
        self._heard[listener] = changes
        return np.asarray(now - self._heard_since[listener], float)

    def _bursts(self, listener: int, time_s: float, count: int) -> float | Singles:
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


@cache
def _compile_loops() -> None:
    """Compile or load the loops now. That can take seconds, and a radio's call would time out."""
    settings, flat = AirSettings(), np.ones((1, 2), np.complex64)
    flaws, seed = Flaws(settings, np.random.default_rng(0)), np.random.SeedSequence(0)
    radio = FrontEnd(0, RoomClock(1, 0.0), settings, SignalSettings(), flaws, seed)
    scene = Scene.of([Transmitter(0, 0, 1, 0, 0, radio.emit_once(flat[0]))])
    lines = propagate(scene, Links(flat, flat[0], flat[0], 0.0, 0.0), 0, 1)
    groups = synthesise(*lines, scene.sender, np.zeros(1), np.zeros(1, np.int64), 1)
    radio.digitise(groups[0], 0.0, 1.0)


def _rounding_mw_per_hz(scene: Scene, gain: Floats, rx_lo_hz: float) -> float:
    """Give the noise that the senders' DACs add at a listener."""
    return sum(
        float(gain[each.row]) * each.root_mw**2 * each.emission.rest / each.rate_hz
        for each in scene.transmitters
        if each.emission and abs(each.carrier_hz - rx_lo_hz) < each.rate_hz / 2
    )
