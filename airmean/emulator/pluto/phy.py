"""The AD9363 transceiver chip of a virtual Pluto: its state machine, oscillators and gains."""

import errno
import math
from collections.abc import Callable

import numpy as np

from airmean.emulator.air.front_end import Tuning
from airmean.emulator.pluto.attributes import (
    Attribute,
    Attributes,
    Device,
    IioChannel,
    constant,
    decimal,
    integer,
    one_of,
    refusal,
    require,
    span,
    stored,
    switch,
)
from airmean.emulator.pluto.baseband import Baseband
from airmean.sdr import levels
from airmean.sdr.levels import TX_FIR_GAIN_DB, TX_GAIN_MIN_DB, TX_GAIN_STEP_DB, Words

CRYSTAL_HZ = 40_000_000

_CRYSTAL_REACH_HZ = 8000  # How far ``xo_correction`` may lie from it: 200 ppm.
_LO_RANGE_HZ = 325_000_000, 3_800_000_000  # A stock AD9363's.
_GAIN_MODES = "manual", "fast_attack", "slow_attack", "hybrid"
# Each state that can be asked for, and the one that the chip then reports.
_STATES = {
    "sleep": "sleep",
    "wait": "sleep",
    "alert": "alert",
    "fdd": "fdd",
    "pinctrl": "alert",
    "pinctrl_fdd_indep": "alert",
}

_INTO_TX, _INTO_RX = 1, 2  # Where the built-in self-test puts its signal.
_TONE_PERIOD = 32  # Its tones are multiples of the sample rate over this.
_NOISE_SAMPLES = 2**14  # Its noise repeats after so many.


class Bist:
    """The built-in self-test: a loopback, and one generator of either a tone or noise.

    Attributes:
        loopback: 1 feeds the DAC's samples straight to the ADC, and 2 cuts the DAC off.
        into_tx: What is sent in place of the DAC's samples, if anything.
        into_rx: What is captured in place of the air, if anything.
    """

    def __init__(self, rate_hz: Callable[[], int], on_change: Callable[[], None]) -> None:
        self._rate_hz, self._on_change = rate_hz, on_change
        self.loopback = 0
        self.into_tx: Words | None = None
        self.into_rx: Words | None = None
        self._last_written = {"tone": 0, "noise": 0}

    def attributes(self) -> Attributes:
        """Give the debug attributes that set them."""
        return {
            "loopback": Attribute(lambda: self.loopback, self._set_loopback),
            "bist_tone": Attribute(lambda: self._last_written["tone"], self._set_tone),
            "bist_prbs": Attribute(lambda: self._last_written["noise"], self._set_noise),
        }

    def _set_loopback(self, text: str) -> None:
        require(integer(text) in (0, 1, 2))
        self.loopback = integer(text)
        self._on_change()

    def _set_tone(self, text: str) -> None:
        require(len(text.split()) == 4)
        point, frequency_hz, attenuation_db, _ = map(integer, text.split())
        # A frequency under 4 is no frequency, but picks one of the generator's four tones.
        cycles = round(frequency_hz * _TONE_PERIOD / self._rate_hz()) - 1
        cycles = (frequency_hz if frequency_hz < 4 else cycles) % 4 + 1
        tone = np.exp(2j * np.pi * cycles * np.arange(_TONE_PERIOD) / _TONE_PERIOD)
        self._inject("tone", point, levels.to_dac(tone / 2 ** (attenuation_db // 6 % 4)))

    def _set_noise(self, text: str) -> None:
        words = np.random.default_rng(0).integers(-(2**15), 2**15, 2 * _NOISE_SAMPLES, np.int16)
        self._inject("noise", integer(text), words)

    def _inject(self, kind: str, point: int, words: Words) -> None:
        self._last_written[kind] = point
        self.into_tx = words if point == _INTO_TX else None
        self.into_rx = words if point == _INTO_RX else None
        self._on_change()


class Phy:
    """Starts in the power-on state, and keeps whatever any client leaves.

    Args:
        channels: 1, or 2 in ``2r2t`` mode. Only the first is wired to the air.
        level_dbm: Listens briefly, which lets the AGC settle, and gives the power heard.
        on_burst: Called with a calibration tone's distance from the carrier, in Hz.

    Attributes:
        attenuators_db: Each transmitter's setting.
        on_change: Called when the rate or the path of the samples has changed.
    """

    def __init__(
        self,
        tuning: Tuning,
        channels: int,
        level_dbm: Callable[[], float],
        on_burst: Callable[[float], None],
    ) -> None:
        self._tuning, self._level_dbm = tuning, level_dbm
        self.channels = channels
        self.on_change: Callable[[], None] = lambda: None
        self.baseband = Baseband(channels, self._path_changed, on_burst)
        self.bist = Bist(lambda: self.baseband.rate_hz, self._path_changed)
        self.attenuators_db = [-10.0] * channels
        self._state, self._gain_mode = "fdd", "slow_attack"
        self._powered = {"rx": True, "tx": True}
        tuning.rx_lo_hz, tuning.tx_lo_hz = 2_400_000_000, 2_450_000_000
        tuning.agc_range_db = self._gain_range_db
        tuning.rx_gain_db = self._gain_range_db[1]
        self._update_tuning()

    @property
    def running(self) -> bool:
        """Whether the state machine lets the chip send and receive."""
        return self._state == "fdd"

    @property
    def safe(self) -> bool:
        """Whether its TX oscillator is off, with full attenuation and no test signal behind it."""
        closed = set(self.attenuators_db) == {TX_GAIN_MIN_DB}
        return closed and not self._powered["tx"] and self.bist.into_tx is None

    def tx_gain_db(self, channel: int) -> float:
        """Give a transmitter's gain over the nominal calibration, which assumes the usual FIR."""
        return self.attenuators_db[channel] + self.baseband.tx_fir_gain_db - TX_FIR_GAIN_DB

    def device(self, device_id: str) -> Device:
        """Give the chip as ``ad9361-phy``."""
        awake = self._only_awake
        # The second receiver hears nothing, so it may as well share the first one's settings.
        receiver = awake(self._receiver())
        channels = [
            *(IioChannel(f"voltage{n}", False, receiver) for n in range(self.channels)),
            *(
                IioChannel(f"voltage{n}", True, awake(self._transmitter(n)))
                for n in range(self.channels)
            ),
            IioChannel("altvoltage0", True, awake(self._oscillator("rx")), "RX_LO"),
            IioChannel("altvoltage1", True, awake(self._oscillator("tx")), "TX_LO"),
            IioChannel("temp0", False, {"input": constant(35_000)}),
            IioChannel("out", False, awake({"voltage_filter_fir_en": self.baseband.fir_switch})),
        ]
        crystals = span(CRYSTAL_HZ - _CRYSTAL_REACH_HZ, CRYSTAL_HZ + _CRYSTAL_REACH_HZ)
        crystal = Attribute(self._crystal_hz, self._correct_crystal)
        attributes = {
            **awake({**self.baseband.device_attributes(), "xo_correction": crystal}),
            "ensm_mode": Attribute(lambda: _STATES[self._state], self._set_state),
            "ensm_mode_available": constant(" ".join(_STATES)),
            "xo_correction_available": constant(crystals),
        }
        return Device(device_id, "ad9361-phy", channels, attributes, self.bist.attributes())

    def _only_awake(self, attributes: Attributes) -> Attributes:
        """Refuse writes in ``sleep``, where the chip's clocks are off."""

        def guard(attribute: Attribute) -> Attribute:
            def write(text: str) -> None:
                require(self._state != "sleep")
                attribute.write(text)

            return Attribute(attribute.read, write)

        return {name: guard(attribute) for name, attribute in attributes.items()}

    def _receiver(self) -> Attributes:
        return {
            **self.baseband.channel_attributes("rx"),
            "bb_dc_offset_tracking_en": stored(True, switch),
            "rf_dc_offset_tracking_en": stored(True, switch),
            "quadrature_tracking_en": stored(True, switch),
            "gain_control_mode": Attribute(lambda: self._gain_mode, self._set_gain_mode),
            "gain_control_mode_available": constant(" ".join(_GAIN_MODES)),
            "hardwaregain": Attribute(self._rx_gain, self._set_rx_gain),
            "hardwaregain_available": Attribute(lambda: span(*self._gain_range_db)),
            "rf_port_select": stored("A_BALANCED", one_of(("A_BALANCED",))),
            "rssi": Attribute(lambda: f"{round(-4 * self._level_dbm()) / 4:.2f} dB"),
        }

    def _transmitter(self, channel: int) -> Attributes:
        def attenuate(text: str) -> None:
            require(TX_GAIN_MIN_DB <= decimal(text) <= 0)
            steps = math.ceil(decimal(text) / TX_GAIN_STEP_DB)
            self.attenuators_db[channel] = steps * TX_GAIN_STEP_DB
            self._update_tuning()

        return {
            **self.baseband.channel_attributes("tx"),
            "hardwaregain": Attribute(lambda: f"{self.attenuators_db[channel]:f} dB", attenuate),
            "hardwaregain_available": constant(f"[{TX_GAIN_MIN_DB:f} {TX_GAIN_STEP_DB:f} {0:f}]"),
            "rf_port_select": stored("A", one_of(("A",))),
        }

    def _oscillator(self, side: str) -> Attributes:
        tuning = self._tuning

        def tune(text: str) -> None:
            require(_LO_RANGE_HZ[0] <= integer(text) <= _LO_RANGE_HZ[1])
            frequency_hz = integer(text) // 2 * 2
            if side == "tx":
                tuning.tx_lo_hz = frequency_hz
                self.baseband.follow_carrier(frequency_hz)
            else:
                self._tune_receiver(frequency_hz)

        def power_down(text: str) -> None:
            self._powered[side] = not switch(text)
            self._update_tuning()

        return {
            "frequency": Attribute(
                lambda: tuning.tx_lo_hz if side == "tx" else tuning.rx_lo_hz, tune
            ),
            "frequency_available": constant(span(*_LO_RANGE_HZ)),
            "powerdown": Attribute(lambda: not self._powered[side], power_down),
        }

    def _update_tuning(self) -> None:
        self._tuning.rx_lo_on = self._powered["rx"] and self.running
        self._tuning.tx_lo_on = self._powered["tx"] and self.running
        self._tuning.tx_gain_db = self.tx_gain_db(0)
        self._tuning.drive_db = self.tx_gain_db(0) - self.attenuators_db[0]

    def _path_changed(self) -> None:
        self._update_tuning()
        self.on_change()

    def _set_state(self, text: str) -> None:
        require(text.strip() not in ("rx", "tx"))  # Those are for time-division duplex.
        if text.strip() in _STATES:  # The kernel takes any other word without complaint.
            self._state = text.strip()
            self._update_tuning()

    @property
    def _gain_range_db(self) -> tuple[int, int]:
        return (-1, 73) if self._tuning.rx_lo_hz <= 1.3e9 else (-3, 71)

    def _tune_receiver(self, frequency_hz: int) -> None:
        table, self._tuning.rx_lo_hz = self._gain_range_db, frequency_hz
        if self._gain_range_db != table:  # Loading another band's gain table resets the gain.
            self._tuning.rx_gain_db = self._gain_range_db[1]
            self._set_gain_mode(self._gain_mode)

    def _set_gain_mode(self, text: str) -> None:
        self._gain_mode = one_of(_GAIN_MODES)(text)
        self._tuning.agc_range_db = None if self._gain_mode == "manual" else self._gain_range_db

    def _rx_gain(self) -> str:
        if self._gain_mode != "manual":
            self._level_dbm()
        return f"{self._tuning.rx_gain_db:f} dB"

    def _set_rx_gain(self, text: str) -> None:
        gain_db, (lowest, highest) = int(decimal(text)), self._gain_range_db
        if self._gain_mode != "manual":
            raise refusal(errno.EOPNOTSUPP)
        require(gain_db <= highest)
        self._tuning.rx_gain_db = max(gain_db, lowest)

    def _crystal_hz(self) -> int:
        return round(CRYSTAL_HZ * (1 + self._tuning.correction_ppm * 1e-6))

    def _correct_crystal(self, text: str) -> None:
        require(abs(integer(text) - CRYSTAL_HZ) <= _CRYSTAL_REACH_HZ)
        self._tuning.correction_ppm = (integer(text) / CRYSTAL_HZ - 1) * 1e6
