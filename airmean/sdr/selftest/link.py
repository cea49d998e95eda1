"""Test tones from one radio, what the other hears of them, and what a self-test found."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from airmean.core.units import Complexes
from airmean.sdr import levels
from airmean.sdr.detector import Periodogram, Tone, periodogram
from airmean.sdr.radio import Identity, Radio
from airmean.sdr.settings import SignalSettings

CheckStatus = Literal["ok", "warning", "problem", "skipped"]
Figures = dict[str, float | list[float]]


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
        where = " on virtual Plutos" if any(r.source != "hardware" for r in self.radios) else ""
        return f"After {self.seconds:.0f} s{where}, {outcome}."


REPORT_IT = "please send this test's file with a bug report"
"""The remedy where the radio is within its rights, and airmean's assumption is what is wrong."""


class Judgement(NamedTuple):
    """A ``Check`` that does not yet say which it is, or between which radios."""

    status: CheckStatus
    text: str
    figures: Figures


SIGNAL = SignalSettings()
"""What a run of one number uses."""

BIN_HZ = SIGNAL.sample_rate_hz / SIGNAL.samples
TONES_HZ = tuple(round(khz * 1e3 / BIN_HZ) * BIN_HZ for khz in (430, 510, 390, 470, 350))
"""Each repeats seamlessly in a buffer, and is far enough from the others to be told apart."""

AMPLITUDE = 0.8
SETTLE_S = 0.1

_FOLLOW_HZ = 10e3  # How far from where it is expected a tone is looked for.
_SEARCH_HZ = 330e3  # The same, before the crystals' offset is known.
_TARGET_PEAK = 0.25  # Leaves room for a link that moves.
_LEVEL_STEPS = 6
_DEEPEST_QUEUE = 8
_DISTURBED = 4  # Times the usual noise.


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What the listener took.

    Attributes:
        noise: The median power in a bin, in counts².
        disturbed: Whether it clipped, or another transmitter raised its noise.
    """

    counts: Complexes
    spectrum: Periodogram
    noise: float
    disturbed: bool


class Direction:
    """One radio sending to another, with the gains and the crystals' offset found so far.

    Attributes:
        offset_hz: How much higher the listener hears a tone than it was sent.
    """

    def __init__(
        self, sender: Radio, listener: Radio, carrier_hz: float, max_power_mw: float
    ) -> None:
        self.sender, self.listener, self.carrier_hz = sender, listener, carrier_hz
        self.tx_gain_db = _step_below(max_power_mw / AMPLITUDE**2 / levels.TX_FULL_SCALE_MW)
        self.rx_gain_db = listener.rx_gain_range_db[0]
        self.offset_hz = 0.0
        self._usual_noise = math.inf

    def send(self, amplitudes: Mapping[float, float], attenuation_db: float = 0) -> None:
        """Start sending tones, given by their frequencies, with full scale at 1."""
        time_s = np.arange(SIGNAL.samples) / SIGNAL.sample_rate_hz
        tones = [size * np.exp(2j * np.pi * hz * time_s) for hz, size in amplitudes.items()]
        self.sender.send(np.sum(tones, axis=0), self.tx_gain_db - attenuation_db)

    def send_tone(self, frequency_hz: float) -> None:
        """Start sending one tone at the test's full power."""
        self.send({frequency_hz: AMPLITUDE})

    def capture(self) -> Snapshot:
        """Take the listener's next capture."""
        counts = self.listener.capture()
        spectrum = periodogram(counts, SIGNAL.sample_rate_hz)
        noise = float(np.median(spectrum.power))
        disturbed = levels.peak_share(counts) >= 1 or noise > _DISTURBED * self._usual_noise
        return Snapshot(counts, spectrum, noise, disturbed)

    def settled_captures(self) -> list[Snapshot]:
        """Take five that show the present, even on radios that are slow or queue old samples."""
        time.sleep(SETTLE_S)
        for _ in range(_DEEPEST_QUEUE):
            self.listener.capture()
        return [self.capture() for _ in range(5)]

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
            The tone's power in counts², and the noise in one bin. None if no tone is heard.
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

    def _set_gains(self) -> list[Snapshot]:
        lowest_db, highest_db = self.listener.rx_gain_range_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            self.listener.set_rx_gain(self.rx_gain_db)
            self.send_tone(TONES_HZ[0])
            captures = self.settled_captures()
            peak = min(levels.peak_share(capture.counts) for capture in captures)
            room_db = round(20 * math.log10(_TARGET_PEAK / max(peak, 1 / levels.ADC_MAX)))
            if (
                abs(room_db) <= 2
                or not steps_left
                or (room_db > 0 and self.rx_gain_db == highest_db)
            ):
                break
            wanted_db = self.rx_gain_db + room_db
            self.rx_gain_db = min(max(wanted_db, lowest_db), highest_db)
            self.tx_gain_db += min(wanted_db - lowest_db, 0)
        return captures


def _step_below(gain: float) -> float:
    """Give the highest setting of the attenuator that passes no more than this power gain."""
    steps = math.floor(10 * math.log10(gain) / levels.TX_GAIN_STEP_DB)
    return min(steps * levels.TX_GAIN_STEP_DB, 0.0)
