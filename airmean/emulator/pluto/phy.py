"""The AD9363 transceiver chip of a virtual Pluto: rates, oscillators and gains."""

import errno
import math
import re
from collections.abc import Callable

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
    stored,
    switch,
)
from airmean.sdr.levels import TX_GAIN_MIN_DB, TX_GAIN_STEP_DB

CRYSTAL_HZ = 40_000_000

_CRYSTAL_REACH_HZ = 8000
_LO_RANGE_HZ = 325_000_000, 3_800_000_000
_RATE_RANGE_HZ = 2_083_333, 61_440_000  # The FIR filter's factor divides the lower limit.
_BANDWIDTH_RANGE_HZ = 200_000, 20_000_000
_GAIN_MODES = "manual", "fast_attack", "slow_attack", "hybrid"
_FIR_FACTOR = re.compile(r"^RX \d+ GAIN -?\d+ DEC ([124])$", re.MULTILINE)
_FIR_TAP = re.compile(r"^-?\d+(?:, ?-?\d+)?$", re.MULTILINE)


class Phy:
    """Starts in the power-on state, and keeps whatever any client leaves.

    Args:
        level_dbm: Listens briefly, which lets the AGC settle, and gives the power heard.

    Attributes:
        loopback: 1 feeds the DAC's samples straight to the ADC, and 2 cuts the DAC off.
        on_change: Called when the rate or the loopback has changed.
    """

    def __init__(self, tuning: Tuning, level_dbm: Callable[[], float]) -> None:
        self._tuning, self._level_dbm = tuning, level_dbm
        self.rate_hz = 30_720_000
        self.loopback = 0
        self.on_change: Callable[[], None] = lambda: None
        self._fir_taps, self._fir_factor, self._fir_on = 0, 0, False
        self._gain_mode = "slow_attack"
        tuning.rx_lo_hz, tuning.tx_lo_hz = 2_400_000_000, 2_450_000_000
        tuning.tx_lo_on, tuning.tx_gain_db = True, -10.0
        tuning.agc_range_db = self._gain_range_db
        tuning.rx_gain_db = self._gain_range_db[1]

    def device(self, device_id: str) -> Device:
        """Give the chip as ``ad9361-phy``."""
        fir_switch = Attribute(lambda: self._fir_on, self._switch_fir)
        shared = {
            "filter_fir_en": fir_switch,
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(lambda: _span(*self._rate_range_hz)),
        }
        channels = [
            IioChannel("voltage0", False, shared | self._receiver()),
            IioChannel("voltage0", True, shared | self._transmitter()),
            IioChannel("altvoltage0", True, self._oscillator(transmit=False), "RX_LO"),
            IioChannel("altvoltage1", True, self._oscillator(transmit=True), "TX_LO"),
            IioChannel("temp0", False, {"input": constant(35_000)}),
            IioChannel("out", False, {"voltage_filter_fir_en": fir_switch}),
        ]
        crystals = _span(CRYSTAL_HZ - _CRYSTAL_REACH_HZ, CRYSTAL_HZ + _CRYSTAL_REACH_HZ)
        attributes = {
            "calib_mode": stored("auto", one_of(("auto", "manual"))),
            "ensm_mode": stored("fdd", one_of(("fdd",))),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "rx_path_rates": Attribute(lambda: self._path_rates("ADC R2 R1 RF RXSAMP")),
            "tx_path_rates": Attribute(lambda: self._path_rates("DAC T2 T1 TF TXSAMP")),
            "xo_correction": Attribute(self._crystal_hz, self._correct_crystal),
            "xo_correction_available": constant(crystals),
        }
        debug = {"loopback": Attribute(lambda: self.loopback, self._set_loopback)}
        return Device(device_id, "ad9361-phy", channels, attributes, debug)

    def _receiver(self) -> dict[str, Attribute]:
        return {
            "bb_dc_offset_tracking_en": stored(True, switch),
            "rf_dc_offset_tracking_en": stored(True, switch),
            "quadrature_tracking_en": stored(True, switch),
            "gain_control_mode": Attribute(lambda: self._gain_mode, self._set_gain_mode),
            "gain_control_mode_available": constant(" ".join(_GAIN_MODES)),
            "hardwaregain": Attribute(self._rx_gain, self._set_rx_gain),
            "hardwaregain_available": Attribute(lambda: _span(*self._gain_range_db)),
            "rf_bandwidth": stored(18_000_000, _clamp_bandwidth),
            "rf_bandwidth_available": constant(_span(200_000, 56_000_000)),
            "rf_port_select": stored("A_BALANCED", one_of(("A_BALANCED",))),
            "rssi": Attribute(lambda: f"{round(-4 * self._level_dbm()) / 4:.2f} dB"),
        }

    def _transmitter(self) -> dict[str, Attribute]:
        steps = f"[{TX_GAIN_MIN_DB:f} {TX_GAIN_STEP_DB:f} {0:f}]"
        return {
            "hardwaregain": Attribute(lambda: f"{self._tuning.tx_gain_db:f} dB", self._set_tx_gain),
            "hardwaregain_available": constant(steps),
            "rf_bandwidth": stored(18_000_000, _clamp_bandwidth),
            "rf_bandwidth_available": constant(_span(200_000, 40_000_000)),
            "rf_port_select": stored("A", one_of(("A",))),
        }

    def _oscillator(self, *, transmit: bool) -> Attributes:
        tuning = self._tuning

        def tune(text: str) -> None:
            require(_LO_RANGE_HZ[0] <= integer(text) <= _LO_RANGE_HZ[1])
            frequency_hz = integer(text) // 2 * 2
            if transmit:
                tuning.tx_lo_hz = frequency_hz
            else:
                self._tune_receiver(frequency_hz)

        def power_down(text: str) -> None:
            if transmit:
                tuning.tx_lo_on = not switch(text)
            else:
                tuning.rx_lo_on = not switch(text)

        return {
            "frequency": Attribute(lambda: tuning.tx_lo_hz if transmit else tuning.rx_lo_hz, tune),
            "frequency_available": constant(_span(*_LO_RANGE_HZ)),
            "powerdown": Attribute(
                lambda: not (tuning.tx_lo_on if transmit else tuning.rx_lo_on), power_down
            ),
        }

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

    def _set_tx_gain(self, text: str) -> None:
        require(TX_GAIN_MIN_DB <= decimal(text) <= 0)
        self._tuning.tx_gain_db = math.ceil(decimal(text) / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB

    @property
    def _rate_range_hz(self) -> tuple[int, int]:
        return _RATE_RANGE_HZ[0] // (self._fir_factor if self._fir_on else 1), _RATE_RANGE_HZ[1]

    def _set_rate(self, text: str) -> None:
        lowest, highest = self._rate_range_hz
        require(lowest <= decimal(text) <= highest)
        self.rate_hz = int(decimal(text))
        self.on_change()

    def _describe_fir(self) -> str:
        return (
            f"FIR Rx: {self._fir_taps},{self._fir_factor} Tx: {self._fir_taps},{self._fir_factor}"
        )

    def _load_fir(self, text: str) -> None:
        factors, taps = _FIR_FACTOR.findall(text), len(_FIR_TAP.findall(text))
        require(factors and 0 < taps <= 128 and taps % 16 == 0)
        self._fir_taps, self._fir_factor = taps, int(factors[0])

    def _switch_fir(self, text: str) -> None:
        require(self._fir_taps if switch(text) else self.rate_hz >= _RATE_RANGE_HZ[0])
        self._fir_on = switch(text)

    def _path_rates(self, stages: str) -> str:
        """Give a clock chain of the right form. The samples do not pass through it."""
        filtered_hz = self.rate_hz * (self._fir_factor if self._fir_on else 1)
        converter = 8 if stages.startswith("ADC") else 4
        rates_hz = [factor * filtered_hz for factor in (32, converter, 4, 2, 1)] + [self.rate_hz]
        names = ["BBPLL", *stages.split()]
        return " ".join(f"{name}:{hz}" for name, hz in zip(names, rates_hz, strict=True))

    def _crystal_hz(self) -> int:
        return round(CRYSTAL_HZ * (1 + self._tuning.correction_ppm * 1e-6))

    def _correct_crystal(self, text: str) -> None:
        require(abs(integer(text) - CRYSTAL_HZ) <= _CRYSTAL_REACH_HZ)
        self._tuning.correction_ppm = (integer(text) / CRYSTAL_HZ - 1) * 1e6

    def _set_loopback(self, text: str) -> None:
        require(integer(text) in (0, 1, 2))
        self.loopback = integer(text)
        self.on_change()


def _span(low: int, high: int) -> str:
    return f"[{low} 1 {high}]"


def _clamp_bandwidth(text: str) -> int:
    return min(max(integer(text), _BANDWIDTH_RANGE_HZ[0]), _BANDWIDTH_RANGE_HZ[1])
