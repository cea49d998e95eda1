"""One radio of the software air: its settings and converters, and the room's clock.

The clock counts samples and slots, and never reads the wall's. So a seed gives the same samples on
any machine, under any load, and through any protocol.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from airmean.channel import timing
from airmean.channel.timing import CAPTURE_GAP_S
from airmean.emulator.air.flaws import Flaws, phase_noise
from airmean.emulator.air.lines import (
    GROUPS,
    Emission,
    Field,
    Singles,
    analyse,
    phasors,
    white_noise,
)
from airmean.emulator.settings import AirSettings
from airmean.sdr import levels
from airmean.sdr.levels import ADC_MAX, Words
from airmean.sdr.settings import LOOPBACK_CARRIER_HZ, SignalSettings
from airmean.system.compiler import entry_point

_AGC_RMS_COUNTS = 500.0  # The level that the AGC aims for: 12 dB under full scale.
_ROUNDING = 1 / 6 / ADC_MAX**2  # The power of a DAC's rounding, over that of full scale.
_LINE_OVER_ROUNDING = 14.0  # Rounding alone passes this in one bin of a million.
_STREAM_SAMPLES = 2**22  # How far a listener may fall behind a stream: 2 s at the usual rate.
_MARGIN = 64  # A stretch of a stream fades over so many samples, as far again from the capture.


class RoomClock:
    """Counts the time that a bench of real Plutos would have taken.

    A slot begins when a capture follows a change in what any radio sends. It lasts
    ``timing.slot_s``, and longer by whatever its busiest listener takes after its first capture.
    A bench that switches all its carriers off is taken to be planning.

    Attributes:
        slot: The number of slots begun.
        slot_start_s: When the latest began.
    """

    def __init__(self, nodes: int, start_s: float) -> None:
        self.slot, self.slot_start_s = 0, start_s
        self._planning_s = timing.planning_s(nodes)
        self._slot_s = 0.0
        self._listened_s: dict[int, float] = {}
        self._changed, self._planned = True, False
        self._samples = 0
        self._senders: set[int] = set()  # Those that have sent, and whose carriers are still on.

    def note_waveform(self, sender: int, samples: int) -> None:
        """Take note that a radio begins a waveform this long, or ends one, for 0."""
        self._changed = True
        self._samples = max(self._samples, samples)
        if samples:
            self._senders.add(sender)

    def note_carrier_off(self, sender: int) -> None:
        """Take note that a radio has powered its transmitter down."""
        if sender in self._senders:
            self._senders.remove(sender)
            if not self._senders:
                self._changed = self._planned = True

    def capture_s(self, listener: int, waited_s: float) -> float:
        """Give the time of a capture that begins ``waited_s`` after the listener's last began."""
        if self._changed:
            self.slot += 1
            self.slot_start_s += self._slot_s + max(self._listened_s.values(), default=0.0)
            self.slot_start_s += self._planning_s * self._planned
            self._slot_s = timing.slot_s(self._samples)
            self._listened_s, self._samples = {}, 0
            self._changed = self._planned = False
        if listener in self._listened_s:
            self._listened_s[listener] += waited_s
        return self.slot_start_s + self._listened_s.setdefault(listener, 0.0)


@dataclass
class Tuning:
    """What a driver sets.

    Attributes:
        on_switch: Called whenever ``tx_lo_on`` has been set.
        drive_db: The part of ``tx_gain_db`` that comes before the amplifier.
        correction_ppm: The crystal error that the radio has been told it has.
        agc_range_db: The bounds within which AGC moves the RX gain; None for manual gain.
    """

    on_switch: Callable[[bool], None] = field(repr=False)
    rx_rate_hz: float
    tx_rate_hz: float
    rx_lo_hz: float = LOOPBACK_CARRIER_HZ
    tx_lo_hz: float = LOOPBACK_CARRIER_HZ
    rx_lo_on: bool = True
    tx_lo_on: bool = False
    rx_gain_db: int = 0
    tx_gain_db: float = levels.TX_GAIN_MIN_DB
    drive_db: float = 0.0
    correction_ppm: float = 0.0
    agc_range_db: tuple[int, int] | None = None

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "tx_lo_on":
            self.on_switch(bool(value))


class Stream:
    """Blocks that a DAC plays once each, end to end. Each listener takes them at its own pace.

    One that has just come in, has paused or has fallen far behind goes on from the latest block.
    One that runs out of blocks hears silence, and then the next block from its beginning.
    """

    def __init__(self) -> None:
        self._blocks: deque[tuple[int, Field]] = deque()  # Each with its first sample's number.
        self._end = 0
        # For each listener: how far it has got, and its own count of samples at that moment.
        self._reached: dict[int, tuple[float, int]] = {}

    def append(self, block: Field) -> None:
        """Add a block, and forget the oldest."""
        while self._blocks and self._blocks[0][0] < self._end - _STREAM_SAMPLES:
            self._blocks.popleft()
        self._blocks.append((self._end, block))
        self._end += len(block)

    def lacks(self, listener: int, passed: int, samples: float) -> bool:
        """Tell whether ``take`` would run out of blocks."""
        return self._position(listener, passed) + samples + 2 * _MARGIN > self._end

    def take(self, listener: int, passed: int, count: int, step: float) -> tuple[Field, float]:
        """Give the stretch that a listener hears next, between two margins that fade out.

        Args:
            listener: Its row.
            passed: The samples that have passed at its receiver.
            count: The samples that it takes.
            step: The stream's samples to one of those.

        Returns:
            The stretch, and how many of the listener's samples into it the capture begins.
        """
        position = self._position(listener, passed)
        self._reached[listener] = min(position + count * step, self._end), passed + count
        first = int(position) - 2 * _MARGIN
        stretch = np.zeros(fft.next_fast_len(int(count * step) + 4 * _MARGIN), np.complex64)
        for start, block in self._blocks:
            part = block[max(first - start, 0) : max(first + len(stretch) - start, 0)]
            stretch[max(start - first, 0) :][: len(part)] = part
        fade = np.hanning(2 * _MARGIN)
        stretch[:_MARGIN] *= fade[:_MARGIN]
        stretch[-_MARGIN:] *= fade[_MARGIN:]
        return stretch, (position - first) / step

    def _position(self, listener: int, passed: int) -> float:
        (oldest, _), (latest, _) = self._blocks[0], self._blocks[-1]
        position, passed_then = self._reached.get(listener, (latest, passed))
        return position if passed == passed_then and position >= oldest else max(position, latest)


@dataclass
class _Cycle:
    """A waveform that a DAC repeats.

    Attributes:
        start: The sample at which listeners come in.
        emission: What leaves the amplifier, at the carrier and the drive in ``tuned_to``.
    """

    waveform: Field
    start: int
    junk: Field
    tuned_to: tuple[float, float] | None = None
    emission: Emission | None = None


def _from_dac(words: Words) -> Field:
    """Give the samples that the DAC makes of these words. It drops the low 4 bits."""
    return ((words >> 4).astype(np.float32) / ADC_MAX).view(np.complex64)


@entry_point
def _convert(arriving: Field, terms: Field, noise: Field, words: Words) -> None:
    """Fill ``words`` with the ADC's I and Q, which clip at 12 bits."""
    gain, image, offset = terms[0], terms[1], terms[2]
    lowest, highest = np.float32(-ADC_MAX - 1), np.float32(ADC_MAX)
    for index in range(len(arriving)):
        sample = arriving[index]
        counts = sample * gain + sample.conjugate() * image + offset + noise[index]
        words[2 * index] = min(max(np.rint(counts.real), lowest), highest)
        words[2 * index + 1] = min(max(np.rint(counts.imag), lowest), highest)


class FrontEnd:
    """Everything between one radio's samples and its antennas.

    Attributes:
        flaws: What it has drawn from the settings.
        crystal_ppm: The crystal's error when cold. At first it is the one in ``flaws``.
        drift_ppm: The same for how much further it is off once warm.
        samples_passed: At its receiver, heard or not.
        changes: How often its DAC has begun or ended a waveform.
        stream: The blocks that it plays once each, if it repeats no waveform.
        group: 0 or 1, drawn anew for each waveform. It gives the sign of its phase noise.
    """

    def __init__(
        self,
        row: int,
        clock: RoomClock,
        settings: AirSettings,
        signal: SignalSettings,
        flaws: Flaws,
        seed: np.random.SeedSequence,
    ) -> None:
        self._row, self._clock, self._settings, self.flaws = row, clock, settings, flaws
        self._tx_rng, self._rx_rng = (
            np.random.Generator(np.random.SFC64(child)) for child in seed.spawn(2)
        )
        self.tuning = Tuning(self._switch, signal.sample_rate_hz, signal.sample_rate_hz)
        self.crystal_ppm, self.drift_ppm = flaws.crystal_ppm, flaws.drift_ppm
        self.samples_passed = self._last_capture = 0
        self._phase_noise_starts: list[int] = self._rx_rng.integers(2**32, size=2).tolist()
        self._tuned_to, self._tuned_at_s, self._captured_at_s = (0.0, 0.0), 0.0, 0.0
        self._cycle: _Cycle | None = None
        self.stream: Stream | None = None
        self._playing = False
        self.changes = self.group = 0

    @property
    def error_ppm(self) -> float:
        """The crystal's error now. It holds still within a slot."""
        time_s = self._clock.slot_start_s
        warmth = -math.expm1(-time_s / self._settings.warm_up_s)
        return self.crystal_ppm + self.drift_ppm * warmth + self.flaws.wander_ppm(time_s)

    @property
    def pace(self) -> float:
        """The true frequency of its oscillators and sample clocks, over the nominal one."""
        return 1 + (self.error_ppm - self.tuning.correction_ppm) * 1e-6

    @property
    def true_rx_hz(self) -> tuple[float, float]:
        """The receiver's true carrier and sample rate."""
        pace = self.pace
        return self.tuning.rx_lo_hz * pace, self.tuning.rx_rate_hz * pace

    @property
    def transmitting(self) -> bool:
        """Whether a waveform is on the air."""
        return bool(self._cycle or self.stream) and self.tuning.tx_lo_on

    @property
    def emission(self) -> Emission | None:
        """What leaves the amplifier, if it repeats a waveform."""
        if (cycle := self._cycle) is None:
            return None
        # A driver may retune while the waveform plays.
        if (tuned_to := (self.tuning.tx_lo_hz, self.tuning.drive_db)) != cycle.tuned_to:
            floor = _LINE_OVER_ROUNDING * _ROUNDING / len(cycle.waveform)
            cycles, amplitudes, rest = analyse(self._amplify(cycle.waveform), floor)
            amplitudes *= phasors(cycles * cycle.start)
            cycle.tuned_to, cycle.emission = (
                tuned_to,
                Emission(cycles, amplitudes, rest, cycle.junk),
            )
        return cycle.emission

    def play(self, words: Words | None) -> None:
        """Repeat a waveform; or fall silent, for None."""
        self._begin(0 if words is None else len(words) // 2)
        if words is None or not (waveform := _from_dac(words)).view(np.float32).any():
            return
        start, self.group = divmod(int(self._tx_rng.integers(2 * len(waveform))), GROUPS)
        junk = self._tx_rng.uniform(-1, 1, 2 * self._settings.junk_samples).astype(np.float32)
        self._cycle = _Cycle(waveform, start, junk.view(np.complex64))

    def queue(self, words: Words) -> None:
        """Play a block once, after those that were queued before it."""
        if self.stream is None:
            self._begin(len(words) // 2)
            self.stream = Stream()
        self.stream.append(_from_dac(words))

    def emit_once(self, samples: Field) -> Emission:
        """Give what leaves the amplifier for a stretch of its stream."""
        return Emission(*analyse(self._amplify(samples), 0), junk=samples[:0])

    def mix(self, groups: Field) -> Field:
        """Add up (2, samples) what arrives from the two groups of senders, with phase noise.

        One process stands for every sender's oscillator, with opposite signs in the two groups.
        So each link has its true spectrum. Two senders differ by twice the process or not at all,
        which on average is as much as two oscillators of their own would.
        """
        sent, own = (
            phase_noise(
                self._settings, self.tuning.rx_rate_hz, start + self.samples_passed, groups.shape[1]
            )
            for start in self._phase_noise_starts
        )
        return np.asarray((groups[0] * sent + groups[1] * sent.conj()) * own)

    def pause(self) -> None:
        """Let a little time pass unheard, as between two captures that are not one stream."""
        pause_s = self._rx_rng.uniform(0.5, 1.5) * CAPTURE_GAP_S
        self.samples_passed += int(pause_s * self.tuning.rx_rate_hz)

    def begin_capture(self) -> float:
        """Give the room's time, for a capture that begins now."""
        waited, self._last_capture = self.samples_passed - self._last_capture, self.samples_passed
        self._captured_at_s = self._clock.capture_s(self._row, waited / self.tuning.rx_rate_hz)
        return self._captured_at_s

    def digitise(self, arriving: Field, noise_mw: float | Singles, gain_error: float) -> Words:
        """Add noise to what arrives, in sqrt(mW), and put it through the receiver and its ADC.

        Args:
            arriving: (samples,).
            noise_mw: One figure, or one for each sample.
            gain_error: The true RX gain over the nominal one.
        """
        if agc_range_db := self.tuning.agc_range_db:
            power_mw = np.mean(np.abs(arriving) ** 2) + np.mean(noise_mw)
            self._follow_level(float(power_mw), *agc_range_db)
        if (tuned_to := (self.tuning.rx_lo_hz, self.tuning.rx_rate_hz)) != self._tuned_to:
            self._tuned_to, self._tuned_at_s = tuned_to, self._captured_at_s
        image = self.flaws.rx_image(self._captured_at_s - self._tuned_at_s)
        gain_error *= self.flaws.lna_error(self.tuning.rx_gain_db)
        scale = levels.counts_per_root_mw(self.tuning.rx_gain_db) * math.sqrt(gain_error)
        noise = noise_mw * scale**2 + 2 * self._settings.adc_noise_counts**2
        counts = white_noise(self._rx_rng, noise, len(arriving))
        words = np.empty(2 * len(arriving), np.int16)
        terms = np.array([scale, scale * image, self.flaws.dc_offset * ADC_MAX], np.complex64)
        _convert(arriving, terms, counts, words)
        self.samples_passed += len(arriving)
        return words

    def _begin(self, samples: int) -> None:
        """End what the DAC plays, in favour of so many samples."""
        if samples or self._playing:
            self._clock.note_waveform(self._row, samples)
        self._playing = bool(samples)
        self.changes += 1
        self._cycle = self.stream = None

    def _amplify(self, waveform: Field) -> Field:
        full_scale_mw = levels.full_scale_mw(self.tuning.drive_db)
        return self.flaws.amplify(waveform, full_scale_mw, self.tuning.tx_lo_hz)

    def _switch(self, carrier_on: bool) -> None:
        if not carrier_on:
            self._clock.note_carrier_off(self._row)

    def _follow_level(self, power_mw: float, lowest: int, highest: int) -> None:
        rms_counts = levels.counts_per_root_mw(0) * math.sqrt(max(power_mw, 1e-30))
        wanted_db = round(20 * math.log10(_AGC_RMS_COUNTS / rms_counts))
        self.tuning.rx_gain_db = min(max(wanted_db, lowest), highest)
