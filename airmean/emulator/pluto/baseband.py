"""The chip's clock chain and filters, and the calibration that follows each change of them."""

import math
import re
from collections.abc import Callable

from airmean.emulator.pluto.attributes import (
    Attribute,
    Attributes,
    constant,
    decimal,
    integer,
    require,
    span,
    switch,
)
from airmean.sdr.levels import TX_GAIN_STEP_DB

_RATE_RANGE_HZ = 2_083_333, 61_440_000  # The FIR divides the first, a second channel the second.
_BANDWIDTH_RANGE_HZ = 200_000, 20_000_000  # The kernel clamps an AD9363's to this.
_FIR_HEADER = re.compile(r"^TX \d+ GAIN (-?\d+) INT ([124])$", re.MULTILINE)
_FIR_TX_TAP = re.compile(r"^(-?\d+)(?:, ?-?\d+)?$", re.MULTILINE)
_LASTING_MODES = "auto", "manual", "manual_tx_quad"
_RECALIBRATE_HZ = 100e6  # The kernel calibrates again after a retune that is longer than this.


class Baseband:
    """Calibrates its transmitter when the kernel's ad9361 driver would.

    That is after every write of the rate, and every change of a bandwidth or of the FIR's switch,
    unless ``calib_mode`` is ``manual_tx_quad``. In ``auto``, a long retune does it too.

    Args:
        on_change: Called when the rate or the FIR's gain has changed.
        on_burst: Called with a calibration tone's distance from the carrier, in Hz.
    """

    def __init__(
        self, channels: int, on_change: Callable[[], None], on_burst: Callable[[float], None]
    ) -> None:
        self._channels, self._on_change, self._on_burst = channels, on_change, on_burst
        self.rate_hz = 30_720_000
        self._bandwidth_hz = {"rx": 18_000_000, "tx": 18_000_000}
        self._fir_taps, self._fir_factor, self._fir_gain_db, self._fir_on = 0, 0, 0.0, False
        self._mode = "auto"
        self._calibrated_at_hz = 0.0
        self.fir_switch = Attribute(lambda: self._fir_on, self._switch_fir)

    @property
    def tx_fir_gain_db(self) -> float:
        """What the FIR filter does to the level of the samples."""
        return self._fir_gain_db if self._fir_on else 0.0

    def channel_attributes(self, side: str) -> Attributes:
        """Give what all channels of the ``rx`` or the ``tx`` side share."""

        def set_bandwidth(text: str) -> None:
            lowest, highest = _BANDWIDTH_RANGE_HZ
            before = self._bandwidth_hz[side]
            self._bandwidth_hz[side] = min(max(integer(text), lowest), highest)
            if self._bandwidth_hz[side] != before:
                self._filters_changed()

        advertised_hz = 56_000_000 if side == "rx" else 40_000_000
        return {
            "filter_fir_en": self.fir_switch,
            "rf_bandwidth": Attribute(lambda: self._bandwidth_hz[side], set_bandwidth),
            "rf_bandwidth_available": constant(span(_BANDWIDTH_RANGE_HZ[0], advertised_hz)),
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(lambda: span(*self._rate_range_hz)),
        }

    def device_attributes(self) -> Attributes:
        """Give the attributes that belong to no channel."""
        modes = *_LASTING_MODES, "tx_quad", "rf_dc_offs", "rssi_gain_step"
        return {
            "calib_mode": Attribute(self._describe_mode, self._set_mode),
            "calib_mode_available": constant(" ".join(modes)),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "rx_path_rates": Attribute(lambda: self._path_rates("ADC R2 R1 RF RXSAMP")),
            "tx_path_rates": Attribute(lambda: self._path_rates("DAC T2 T1 TF TXSAMP")),
        }

    def follow_carrier(self, carrier_hz: float) -> None:
        """Calibrate if the transmitter has moved far from where that was last done by itself."""
        if self._mode == "auto" and abs(carrier_hz - self._calibrated_at_hz) > _RECALIBRATE_HZ:
            self._calibrated_at_hz = carrier_hz
            self._calibrate()

    @property
    def _filtered_hz(self) -> int:
        """The rate on the converters' side of the FIR filter."""
        return self.rate_hz * (self._fir_factor if self._fir_on else 1)

    @property
    def _rate_range_hz(self) -> tuple[int, int]:
        lowest, highest = _RATE_RANGE_HZ
        return lowest // (self._fir_factor if self._fir_on else 1), highest // self._channels

    def _calibrate(self) -> None:
        # Of four tones, 1/32 of that rate apart, it takes the nearest to an eighth of the width.
        step_hz = self._filtered_hz / 32
        steps = math.floor(self._bandwidth_hz["tx"] / 8 / step_hz + 0.5)
        self._on_burst(min(max(steps, 1), 4) * step_hz)

    def _filters_changed(self) -> None:
        self._on_change()
        if self._mode != "manual_tx_quad":
            self._calibrate()

    def _describe_mode(self) -> str:
        return f"{self._mode} 21" if self._mode == "manual_tx_quad" else self._mode  # With a phase.

    def _set_mode(self, text: str) -> None:
        """Like the kernel, take an unknown word without complaint."""
        if text.strip() in _LASTING_MODES:
            self._mode = text.strip()
        elif text.startswith("tx_quad"):
            self._calibrate()

    def _set_rate(self, text: str) -> None:
        lowest, highest = self._rate_range_hz
        require(lowest <= decimal(text) <= highest)
        self.rate_hz = int(decimal(text))
        self._filters_changed()

    def _describe_fir(self) -> str:
        shape = f"{self._fir_taps},{self._fir_factor}"
        return f"FIR Rx: {shape} Tx: {shape}"

    def _load_fir(self, text: str) -> None:
        headers, taps = _FIR_HEADER.findall(text), list(map(int, _FIR_TX_TAP.findall(text)))
        require(headers and 0 < len(taps) <= 128 and len(taps) % 16 == 0)
        stated_db, self._fir_factor = map(int, headers[0])
        self._fir_taps = len(taps)
        # Each output sample meets one in every `factor` taps, and a tap of 2**15 is 1.
        gain_db = stated_db + 20 * math.log10(max(abs(sum(taps)), 1) / 2**15 / self._fir_factor)
        self._fir_gain_db = round(gain_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB
        self._on_change()

    def _switch_fir(self, text: str) -> None:
        if switch(text) != self._fir_on:
            require(self.rate_hz >= _RATE_RANGE_HZ[0] if self._fir_on else self._fir_taps)
            self._fir_on = switch(text)
            self._filters_changed()

    def _path_rates(self, stages: str) -> str:
        """Give a clock chain of the right form. The samples do not pass through it."""
        converter = 8 if stages.startswith("ADC") else 4
        rates_hz = [factor * self._filtered_hz for factor in (32, converter, 4, 2, 1)]
        names = ["BBPLL", *stages.split()]
        pairs = zip(names, [*rates_hz, self.rate_hz], strict=True)
        return " ".join(f"{name}:{hz}" for name, hz in pairs)
