"""The ``Radio`` that is a Pluto on stock firmware.

The kernel calibrates the transmitter after each change of rate, filter or bandwidth, and after a
long retune. Each calibration sends a tone at full power, wherever the radio is tuned just then.
So those are held off, and one is run at the end, when its tone lies inside the node's band.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from airmean.core.units import Complexes
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.pluto.context import (
    ADC,
    CHIP,
    DAC,
    PHY,
    RX,
    RX_LO,
    STOCK_QUEUE_BLOCKS,
    TX,
    TX_LO,
    Location,
    PlutoContext,
    explained,
    load_libraries,
    timed_out,
    visit,
)
from airmean.sdr.radio import Radio, RadioError, RadioFault
from airmean.sdr.uri import check_pluto_uri

_MAX_BANDWIDTH_HZ = 20_000_000  # A stock chip clamps anything wider, without a word.
_HALVING_FIR_UP_TO_HZ = 20_000_000  # Up to this rate, pyadi-iio loads a filter with a gain of 0.5.
_ROUNDING_HZ = 5  # The synthesisers and the clock chain round to a few Hz.
_TRACKING = "quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"
_RATE_CHANGERS = {
    "rx_dec8_filter_en": Location(ADC, "voltage0"),
    "tx_int8_filter_en": Location(DAC, "voltage0", output=True),
}
_OSCILLATOR = "frequency", "frequency_available", "powerdown"
_NEEDED = {
    CHIP: ("calib_mode", "calib_mode_available", "ensm_mode", "filter_fir_config", "tx_path_rates"),
    RX_LO: _OSCILLATOR,
    TX_LO: _OSCILLATOR,
    RX: (
        *("gain_control_mode", "hardwaregain", "hardwaregain_available", "rf_bandwidth"),
        *("sampling_frequency", "sampling_frequency_available", *_TRACKING),
    ),
    TX: ("hardwaregain", "rf_bandwidth"),
    Location(PHY, "out"): ("voltage_filter_fir_en",),
    Location(DAC, "altvoltage0", output=True): ("raw", "scale"),
}


def require_parts(context: PlutoContext) -> None:
    """Refuse a board or firmware that lacks something which ``set_up`` uses. Change nothing."""
    for location, names in _NEEDED.items():
        for name in names:
            context.require(location, name)
    if "manual_tx_quad" not in context.read(CHIP, "calib_mode_available").split():
        raise RadioError(
            f"{context.identity.uri} cannot hold off its calibration bursts in firmware "
            f"{context.identity.firmware}, so they would go out of band; update the firmware"
        )


def require_within(key: str, number: float, low: float, high: float) -> None:
    """Refuse a setting that this unit would answer with a bare error number."""
    if not low <= number <= high:
        raise InputError(f"{key} is {number:,.0f}; this Pluto takes {low:,.0f} to {high:,.0f}")


def set_up(
    context: PlutoContext, sample_rate_hz: int, carrier_hz: int, *, calibrate: bool = True
) -> tuple[int, int]:
    """Leave the radio tuned and silent, with a manual RX gain and a queue of one block.

    Args:
        calibrate: Whether to send the one burst. Without it nothing at all is sent, but the
            transmitter's carrier leak and I/Q image stay untrimmed for this tuning.

    Returns:
        The lowest and the highest RX gain at this carrier.
    """
    context.silence()
    require_parts(context)
    context.set_queue(1)  # With a single block, a capture starts when it is asked for.
    uri = context.identity.uri
    for oscillator in RX_LO, TX_LO:
        require_within(
            f"{uri}: carrier_hz", carrier_hz, *context.available(oscillator, "frequency")
        )
    _, fastest_hz = context.available(RX, "sampling_frequency")  # Halved in 2r2t mode.
    require_within(f"{uri}: signal.sample_rate_hz", sample_rate_hz, 0, fastest_hz)

    context.write(CHIP, "calib_mode", "manual_tx_quad")
    context.write(CHIP, "ensm_mode", "fdd")
    context.write(RX_LO, "powerdown", "0")
    _tune(context, sample_rate_hz, carrier_hz)
    if calibrate:
        _calibrate(context)
    context.write(CHIP, "calib_mode", "auto")  # As other programs expect. A run never retunes.

    # After the tuning: a change of band resets the gain, and AGC would ignore it.
    context.apply("gain_control_mode_chan0", "manual")
    lowest, highest = context.available(RX, "hardwaregain")
    return int(lowest), int(highest)


def attenuator_db(gain_db: float, sample_rate_hz: int) -> float:
    """Give the setting for a nominal TX gain. Faster rates get a FIR filter that loses nothing."""
    if sample_rate_hz > _HALVING_FIR_UP_TO_HZ:
        gain_db += levels.TX_FIR_GAIN_DB
    return max(float(gain_db), levels.TX_GAIN_MIN_DB)


def _tune(context: PlutoContext, rate_hz: int, carrier_hz: int) -> None:
    for name in "rx_lo", "tx_lo":
        context.apply(name, carrier_hz, tolerance=_ROUNDING_HZ)
    context.apply("sample_rate", rate_hz, tolerance=_ROUNDING_HZ)
    for name, location in _RATE_CHANGERS.items():
        if context.has(location, "sampling_frequency_available"):  # Some boards' FPGAs have none.
            context.apply(name, False)
    for name in "rx_rf_bandwidth", "tx_rf_bandwidth":
        context.apply(name, min(rate_hz, _MAX_BANDWIDTH_HZ))
    for name in _TRACKING:
        context.write(RX, name, "1")


def _calibrate(context: PlutoContext) -> None:
    """Trim the transmitter, with a tone at most an eighth of the sample rate from the carrier."""
    try:
        context.power_carrier(True)  # Some kernels refuse to calibrate without it.
        context.trigger(CHIP, "calib_mode", "tx_quad")
    finally:
        if not timed_out(sys.exception()):
            context.power_carrier(False)


class Pluto(Radio):
    """An ADALM-Pluto. It assumes nothing of what the last user left.

    Each time that it is opened, the chip sends one calibration burst beside the carrier.
    """

    limits = levels.PLUTO_LIMITS

    def __init__(self, uri: str, *, carrier_hz: float, sample_rate_hz: int) -> None:
        self._uri, self._sample_rate_hz = uri, sample_rate_hz
        self._tx_gain_db: float | None = None  # None while the radio is known to be silent.
        self._in_use = threading.Lock()  # Held during a call, whose context no other may free.
        self._closing = False
        with explained(uri, "open it"):
            self._context: PlutoContext | None = PlutoContext(uri)
        with self._connected("open it") as context:
            rx_gain_db = set_up(context, sample_rate_hz, round(carrier_hz))
            self._rx_gain_db = rx_gain_db[0]
            context.apply("rx_hardwaregain_chan0", self._rx_gain_db)
            self.limits = replace(self.limits, rx_gain_db=rx_gain_db)
            unit = context.identity
            self.serial, self.model, self.firmware = unit.serial, unit.model, unit.firmware
            self.simulated = unit.source != "hardware"

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform from a cyclic buffer, which ends by itself if this process dies."""
        words = levels.to_dac(waveform)
        with self._connected("send") as context:
            if gain_db != self._tx_gain_db:
                context.stop()  # Or the old waveform would go out at the new gain.
                was_silent, self._tx_gain_db = self._tx_gain_db is None, gain_db
                if was_silent:
                    context.power_carrier(True)
                context.apply("tx_hardwaregain_chan0", attenuator_db(gain_db, self._sample_rate_hz))
            context.send(words)

    def stop(self) -> None:
        """End the waveform."""
        with self._connected("stop sending") as context:
            context.stop()

    def capture(self, samples: int, gain_db: int) -> Complexes:
        """Give fresh samples. A new gain is read back first."""
        with self._connected("capture") as context:
            if gain_db != self._rx_gain_db:
                context.apply("rx_hardwaregain_chan0", gain_db)
                self._rx_gain_db = gain_db
            return levels.from_adc(context.receive(samples))

    def silence(self) -> None:
        """End the waveform, close the attenuator and power the TX oscillator down."""
        with self._connected("fall silent") as context:
            context.silence()
            self._tx_gain_db = None

    def close(self) -> None:
        """Silence the radio, and hand it back with the queue that other programs expect."""
        self._closing = True
        if self._context is not None and not self._in_use.locked():
            with suppress(RadioError), self._connected("close it") as context:
                if self._tx_gain_db is not None:
                    context.silence()
                    self._tx_gain_db = None
                context.set_queue(STOCK_QUEUE_BLOCKS)
        if self._tx_gain_db is not None:  # The connection has failed, or a call on it hangs.
            self.silence_address(self._uri)

    def set_call_timeout(self, seconds: float) -> None:
        """Bound every later call. A change of rate and a calibration may have taken longer."""
        with self._connected("open it") as context:
            context.set_timeout(seconds)

    @classmethod
    def check_address(cls, uri: str) -> str:
        """Refuse a URI for which libiio would search the network."""
        return check_pluto_uri(uri)

    @classmethod
    def library_versions(cls) -> dict[str, str]:
        """Load libiio and pyadi-iio, and give their versions."""
        adi, iio = load_libraries()
        return {"libiio": ".".join(map(str, iio.version)), "pyadi-iio": adi.__version__}

    @classmethod
    def silence_address(cls, uri: str) -> bool:
        """Silence a Pluto over a new connection. It is not tuned, so it sends no burst."""
        with visit(uri, "silence it") as context:
            context.silence()
        return True

    @contextmanager
    def _connected(self, doing: str) -> Iterator[PlutoContext]:
        """Lend the connection, and drop it after any failure or once the radio is closed."""
        with self._in_use, explained(self._uri, doing):
            if (context := self._context) is None:
                raise RadioFault(f"{self._uri} has failed or been closed; open it again")
            try:
                yield context
            except BaseException as error:
                self._context = None
                context.drop(error)
                raise
            if self._closing:
                self._context = None
                context.drop()
