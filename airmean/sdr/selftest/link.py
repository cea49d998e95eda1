"""Test tones from one radio, what the other hears of them, and what a self-test found."""

import math
import time
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from airmean.core.units import Complexes
from airmean.sdr.detector import Periodogram, Tone, periodogram
from airmean.sdr.guard import GuardedRadio
from airmean.sdr.radio import Identity, peak
from airmean.sdr.settings import SignalSettings

CheckStatus = Literal["ok", "warning", "problem", "skipped"]
Figures = dict[str, float | list[float]]

GOOD_ERROR, SPOILT_ERROR = 0.005, 0.03
"""The final errors, as fractions of the starting error, from which the checks' limits follow."""

REPORT_IT = "please send this test's file with a bug report, or mend the driver if it is yours"
"""The remedy where the radio is within its rights, and the software's assumption is wrong."""

UNSURE = "the link was too weak or unsteady to tell; repeat this in a still and quiet room"

SIGMAS = 3
"""A radio is blamed only for an error that passes a limit by so many standard errors."""

SIGNAL = SignalSettings()
"""What a run of one number uses."""

TONES_HZ = tuple(
    round(khz * 1e3 / SIGNAL.bin_hz) * SIGNAL.bin_hz for khz in (430, 510, 390, 470, 350)
)
"""Each repeats seamlessly in a buffer, and is far enough from the others to be told apart."""

SETTLE_S = 0.1
"""Ample time for a waveform to reach the air."""

NOISE_RISE = 4
"""A capture with so many times the usual noise does not have it by chance."""

_AMPLITUDE = 0.8  # Of a test tone: near the peaks of a run's waveform.
_FOLLOW_HZ = 10e3  # How far from where it is expected a tone is looked for.
_SEARCH_HZ = 330e3  # The same, before the crystals' offset is known.
_TARGET_PEAK = 0.25  # Leaves room for a link that moves.
_NEAR_DB = 2  # Peaks so near their target are left there.
_LONGEST_RISE_DB = 54  # From one step of a 12-bit ADC to the target.
_LEVEL_STEPS = 6
_DEEPEST_QUEUE = 8  # Twice a Pluto's own.
_SETTLED_CAPTURES = 5
_FAINTEST = 1e-15  # Keeps a driver that has no noise from dividing by zero.


class Check(msgspec.Struct, frozen=True):
    """One assumption, tried from one radio to the other.

    Attributes:
        status: A ``problem`` would spoil or stop a run, and a ``warning`` would cost it accuracy.
        text: What was measured. After a warning or a problem, it ends with a remedy.
        figures: The numbers behind the text, with their units in their names.
    """

    name: str
    sender: str
    listener: str
    status: CheckStatus
    text: str
    figures: Figures = {}


class SelfTest(msgspec.Struct, frozen=True, kw_only=True):
    """All that a self-test's file holds.

    Attributes:
        path: Where that file is.
        began: The time in UTC, as in ISO 8601.
        software: The versions of airmean, of its libraries and of the system.
        radios: Those that could be opened.
        finished: False if the test was interrupted.
        back_off_db: How much lower the DACs were driven.
    """

    path: str
    began: str
    seconds: float
    software: dict[str, str]
    carrier_hz: float
    max_power_mw: float
    radios: list[Identity]
    checks: list[Check]
    finished: bool
    back_off_db: float = 0.0

    @property
    def ok(self) -> bool:
        """Whether it ran to its end and found no problem."""
        return self.finished and all(check.status != "problem" for check in self.checks)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence, which says so if the radios were stand-ins."""
        found = [
            f"{status}s with {', '.join(names)}"
            for status in ("problem", "warning")
            if (names := dict.fromkeys(c.name for c in self.checks if c.status == status))
        ]
        outcome = f"it found {'; and '.join(found)}" if found else "every assumption held"
        stand_ins = [radio for radio in self.radios if radio.source != "hardware"]
        kind = "virtual Plutos" if "libiio" in self.software else "simulated radios"
        where = f" on {kind}" if stand_ins else ""
        return f"After {self.seconds:.0f} s{where}, {outcome}."


class Judgement(NamedTuple):
    """A ``Check`` that does not yet say which it is, or between which radios."""

    status: CheckStatus
    text: str
    figures: Figures


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What the listener took.

    Attributes:
        samples: With full scale at 1.
        noise: The median power in a bin.
        disturbed: Whether it clipped or its noise rose, so that no level should be read from it.
    """

    samples: Complexes
    spectrum: Periodogram
    noise: float
    disturbed: bool


class Direction:
    """One radio sending to another, with the gains and the crystals' offset found so far.

    Attributes:
        max_power_mw: The most that may be sent. It is lowered if the listener would clip.
        offset_hz: How much higher the listener hears a tone than it was sent.
    """

    def __init__(
        self,
        sender: GuardedRadio,
        listener: GuardedRadio,
        carrier_hz: float,
        max_power_mw: float,
        back_off_db: float = 0.0,
    ) -> None:
        self.sender, self.listener, self.carrier_hz = sender, listener, carrier_hz
        self.max_power_mw, self.back_off_db = max_power_mw, back_off_db
        self.rx_gain_db = listener.limits.rx_gain_db[0]
        self.offset_hz = 0.0
        self._usual_noise = math.inf

    @property
    def tx_gain_db(self) -> float:
        """The highest TX gain at which a test tone stays within the power."""
        return self.tx_gain_within(self._drive**2)

    @property
    def tone_mw(self) -> float:
        """The power of a test tone."""
        full_scale_mw = self.sender.limits.full_scale_at(self.tx_gain_db)
        return min(self._drive**2 * full_scale_mw, self.max_power_mw)

    def tx_gain_within(self, mean_square: float) -> float:
        """Give the highest TX gain at which such samples stay within the power, or the lowest."""
        limits = self.sender.limits
        spare_db = 10 * math.log10(self.max_power_mw / (mean_square * limits.full_scale_mw))
        return limits.tx_gain_below(limits.tx_gain_db[1] + spare_db)

    def send_tone(self, frequency_hz: float, tx_gain_db: float | None = None) -> None:
        """Start sending one test tone, perhaps at a lower TX gain than the usual one."""
        amplitude = math.sqrt(self.tone_mw / self.sender.limits.full_scale_at(self.tx_gain_db))
        cycles = frequency_hz / SIGNAL.sample_rate_hz * np.arange(SIGNAL.samples)
        gain_db = self.tx_gain_db if tx_gain_db is None else tx_gain_db
        self.sender.send(np.asarray(amplitude * np.exp(2j * np.pi * cycles), complex), gain_db)

    def capture(self) -> Snapshot:
        """Take the listener's next capture."""
        samples = self.listener.receive(self.rx_gain_db)
        spectrum = periodogram(samples, SIGNAL.sample_rate_hz)
        noise = max(float(np.median(spectrum.power)), _FAINTEST**2)
        disturbed = peak(samples) >= 1 or noise > NOISE_RISE * self._usual_noise
        return Snapshot(samples, spectrum, noise, disturbed)

    def settled_captures(self) -> list[Snapshot]:
        """Take a few that show the present, even on radios that are slow or queue old samples."""
        time.sleep(SETTLE_S)
        for _ in range(_DEEPEST_QUEUE):
            self.listener.receive(self.rx_gain_db)
        return [self.capture() for _ in range(_SETTLED_CAPTURES)]

    def find(
        self, capture: Snapshot, frequency_hz: float, reach_hz: float = _FOLLOW_HZ
    ) -> Tone | None:
        """Look for a tone that was sent at this frequency."""
        expected_hz = frequency_hz + self.offset_hz
        return capture.spectrum.find_tone(expected_hz - reach_hz, expected_hz + reach_hz)

    def follow(self, capture: Snapshot, frequency_hz: float) -> Tone | None:
        """Look for a tone, and learn the crystals' present offset from it."""
        if tone := self.find(capture, frequency_hz):
            self.offset_hz = tone.frequency_hz - frequency_hz
        return tone

    def establish(self) -> tuple[float, float] | None:
        """Set the gains and find the offset.

        Returns:
            The tone's power and the noise in one bin, with full scale at 1. None if no tone is
            heard.
        """
        captures = self._set_gains()
        quietest = min(captures, key=lambda capture: capture.noise)
        self._usual_noise = quietest.noise
        if (tone := self.find(quietest, TONES_HZ[0], _SEARCH_HZ)) is None:
            return None
        self.offset_hz = tone.frequency_hz - TONES_HZ[0]
        # Only a line that moves with the tone is the sender's, and not another transmitter's.
        self.send_tone(TONES_HZ[1])
        if not any(self.find(capture, TONES_HZ[1]) for capture in self.settled_captures()):
            return None
        return tone.power, quietest.noise / math.log(2)  # The mean of an exponential.

    @property
    def _drive(self) -> float:
        return float(_AMPLITUDE * 10 ** (-self.back_off_db / 20))

    def _set_gains(self) -> list[Snapshot]:
        """Move the RX gain until peaks lie near their target. Below its range, lower the power."""
        lowest_db, highest_db = self.listener.limits.rx_gain_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            self.send_tone(TONES_HZ[0])
            captures = self.settled_captures()
            level = max(min(peak(capture.samples) for capture in captures), _FAINTEST)
            room_db = min(round(20 * math.log10(_TARGET_PEAK / level)), _LONGEST_RISE_DB)
            at_the_top = room_db > 0 and self.rx_gain_db == highest_db
            if abs(room_db) <= _NEAR_DB or at_the_top or not steps_left:
                break
            wanted_db = self.rx_gain_db + room_db
            self.rx_gain_db = min(max(wanted_db, lowest_db), highest_db)
            if wanted_db < lowest_db:
                self.max_power_mw = self.tone_mw * 10 ** ((wanted_db - lowest_db) / 10)
        return captures
