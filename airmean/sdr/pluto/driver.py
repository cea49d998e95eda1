"""The ``Radio`` that is a Pluto on stock firmware.

The kernel calibrates the transmitter after each change of rate, filter or bandwidth, and after a
long retune. Each calibration sends a tone at full power, wherever the radio is tuned just then.
So those are held off, and one is run at the end, when its tone lies inside the node's band.
"""

import atexit
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from airmean.core.units import Complexes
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
    Place,
    PlutoContext,
    explained,
    timed_out,
)
from airmean.sdr.radio import Identity, RadioError
from airmean.sdr.settings import SignalSettings
from airmean.sdr.tone_plan import require_within

_MAX_BANDWIDTH_HZ = 20_000_000  # A stock chip clamps anything wider, without a word.
_HALVING_FIR_UP_TO_HZ = 20_000_000
_ROUNDING_HZ = 5  # The synthesisers and the clock chain round to a few Hz.
_TRACKING = "quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"
_RATE_CHANGERS = {
    "rx_dec8_filter_en": Place(ADC, "voltage0"),
    "tx_int8_filter_en": Place(DAC, "voltage0", output=True),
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
    Place(PHY, "out"): ("voltage_filter_fir_en",),
    Place(DAC, "altvoltage0", output=True): ("raw", "scale"),
}


def require_parts(context: PlutoContext) -> None:
    """Refuse a board or firmware that lacks something which ``set_up`` uses. Change nothing."""
    for place, names in _NEEDED.items():
        for name in names:
            context.require(place, name)
    if "manual_tx_quad" not in context.read(CHIP, "calib_mode_available").split():
        raise RadioError(
            f"{context.identity.uri} cannot hold off its calibration bursts in firmware "
            f"{context.identity.firmware}, so they would go out of band; update the firmware"
        )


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
        offered = context.available(oscillator, "frequency")
        require_within(f"{uri}: carrier_hz", carrier_hz, *offered, whose="this")
    _, fastest_hz = context.available(RX, "sampling_frequency")  # Halved in 2r2t mode.
    require_within(f"{uri}: signal.sample_rate_hz", sample_rate_hz, 0, fastest_hz, whose="this")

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
    for name, place in _RATE_CHANGERS.items():
        if context.has(place, "sampling_frequency_available"):  # Some boards' FPGAs have none.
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


logger = logging.getLogger(__name__)


class PlutoRadio:
    """Assumes nothing of what the last user left, and connects afresh after any failure.

    Each time that it is set up, the chip sends one calibration burst beside the carrier.
    """

    identity: Identity
    rx_gain_range_db: tuple[int, int]

    def __init__(self, uri: str, signal: SignalSettings, carrier_hz: float) -> None:
        self._uri, self._signal, self._carrier_hz = uri, signal, round(carrier_hz)
        self._context: PlutoContext | None = None
        self._is_set_up = False  # Over the present connection.
        self._serial: str | None = None
        self._rx_gain_db: int | None = None
        self._tx_gain_db: float | None = None  # None while the radio is known to be silent.
        self._closed = False
        with self._connected("open it"):
            atexit.register(self.close)

    def set_rx_gain(self, gain_db: int) -> None:
        """Fix the receiver's gain, and read it back."""
        lowest, highest = self.rx_gain_range_db
        if not lowest <= gain_db <= highest:
            raise RadioError(
                f"{self._uri} takes an RX gain of {lowest} to {highest} dB, not {gain_db}"
            )
        with self._connected("set the RX gain") as context:
            context.apply("rx_hardwaregain_chan0", gain_db)
            self._rx_gain_db = gain_db

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform from a cyclic buffer, which ends by itself if this process dies."""
        words = levels.to_dac(waveform)
        with self._connected("send") as context:
            if gain_db != self._tx_gain_db:
                context.stop()  # Or the old waveform would go out at the new gain.
                was_silent, self._tx_gain_db = self._tx_gain_db is None, gain_db
                if was_silent:
                    context.power_carrier(True)
                setting_db = attenuator_db(gain_db, self._signal.sample_rate_hz)
                context.apply("tx_hardwaregain_chan0", setting_db)
            context.send(words)

    def stop(self) -> None:
        """End the waveform."""
        if self._tx_gain_db is not None:
            with self._connected("stop sending") as context:
                context.stop()

    def capture(self) -> Complexes:
        """Give fresh samples."""
        settle = self._signal.settle_samples
        with self._connected("capture") as context:
            return levels.from_words(context.receive(settle + self._signal.samples))[settle:]

    def silence(self) -> None:
        """End the waveform, close the attenuator and power the TX oscillator down."""
        if self._tx_gain_db is not None:
            with self._connected("fall silent", tuned=False) as context:
                context.silence()
                self._tx_gain_db = None

    def close(self) -> None:
        """Silence the radio, and hand it back with the queue that other programs expect."""
        atexit.unregister(self.close)
        if self._closed:
            return
        try:
            self._silence_persistently()
            if self._context:
                with self._connected("restore its queue", tuned=False) as context:
                    context.set_queue(STOCK_QUEUE_BLOCKS)
        except RadioError as error:
            if self._tx_gain_db is not None:
                logger.warning("%s. Its carrier may still leak: run airmean silence", error)
        finally:
            self._closed = True
            self._drop()

    def _silence_persistently(self) -> None:
        """Try a second time if the first failed on a connection that may have been stale."""
        was_connected = self._context is not None
        try:
            self.silence()
        except RadioError:
            if not was_connected:
                raise
            self.silence()

    @contextmanager
    def _connected(self, doing: str, *, tuned: bool = True) -> Iterator[PlutoContext]:
        """Give a connection. An errand that needs no tuning is spared the burst that it takes."""
        if self._closed:
            raise RadioError(f"{self._uri} has been closed; open it again")
        with explained(self._uri, doing):
            try:
                if self._context is None:
                    self._context = PlutoContext(self._uri)
                    self._require_same_radio(self._context.identity.serial)
                if tuned and not self._is_set_up:
                    self._set_up(self._context)
                yield self._context
            except BaseException as error:
                self._drop(error)
                raise

    def _drop(self, error: BaseException | None = None) -> None:
        if self._context:
            self._context.drop(error)
        self._context, self._is_set_up = None, False

    def _require_same_radio(self, serial: str) -> None:
        if self._serial not in (None, serial):
            raise RadioError(
                f"{self._uri} was the radio {self._serial} and is now {serial}; "
                "put the first one back, or start a new run"
            )
        self._serial = serial

    def _set_up(self, context: PlutoContext) -> None:
        self.rx_gain_range_db = set_up(context, self._signal.sample_rate_hz, self._carrier_hz)
        self.identity, self._tx_gain_db = context.identity, None
        gain_db = self.rx_gain_range_db[0] if self._rx_gain_db is None else self._rx_gain_db
        context.apply("rx_hardwaregain_chan0", gain_db)
        # Only now, since a change of rate and a calibration may take longer.
        context.set_timeout(self._signal.timeout_s)
        self._is_set_up = True
