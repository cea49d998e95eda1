"""The ``Radio`` that is a Pluto on stock firmware."""

import atexit
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from airmean.core.types import Complexes
from airmean.model.identity import Identity
from airmean.model.signal import SignalSettings
from airmean.sdr import levels
from airmean.sdr.pluto.context import STOCK_QUEUE_BLOCKS, PlutoContext, explained
from airmean.sdr.radio import RadioError
from airmean.sdr.tone_plan import require_within

logger = logging.getLogger(__name__)

_MAX_BANDWIDTH_HZ = 20_000_000  # A stock chip clamps anything wider, without a word.
_ROUNDING_HZ = 5  # The synthesisers and the clock chain round to a few Hz.
_TRACKING = "quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"


class PlutoRadio:
    """Assumes nothing of what the last user left, and connects afresh after any failure."""

    identity: Identity
    rx_gain_range_db: tuple[int, int]

    def __init__(self, uri: str, signal: SignalSettings, carrier_hz: float) -> None:
        self._uri, self._signal, self._carrier_hz = uri, signal, round(carrier_hz)
        self._context: PlutoContext | None = None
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
            context.stop()
            if gain_db != self._tx_gain_db:
                was_silent, self._tx_gain_db = self._tx_gain_db is None, gain_db
                if was_silent:
                    context.power_carrier(True)
                context.apply("tx_hardwaregain_chan0", float(gain_db))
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
            with self._connected("fall silent") as context:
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
                with self._connected("restore its queue") as context:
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
    def _connected(self, doing: str) -> Iterator[PlutoContext]:
        if self._closed:
            raise RadioError(f"{self._uri} has been closed; open it again")
        with explained(self._uri, doing):
            try:
                if self._context is None:
                    self._context = PlutoContext(self._uri)
                    self._set_up(self._context)
                yield self._context
            except BaseException as error:
                self._drop(error)
                raise

    def _drop(self, error: BaseException | None = None) -> None:
        if self._context:
            self._context.drop(error)
        self._context = None

    def _set_up(self, context: PlutoContext) -> None:
        if self._serial not in (None, context.identity.serial):
            raise RadioError(
                f"{self._uri} was the radio {self._serial} and is now {context.identity.serial}; "
                "put the first one back, or start a new run"
            )
        self.identity, self._serial = context.identity, context.identity.serial
        context.silence()
        self._tx_gain_db = None
        context.set_queue(1)  # With a single block, a capture starts when it is asked for.
        try:
            self._tune(context)
        finally:
            # After a timeout the connection is useless, and would only make us wait again.
            if not isinstance(sys.exception(), BrokenPipeError):
                context.power_carrier(False)
        # Only now, since a change of rate recalibrates the chip and may take longer.
        context.set_timeout(self._signal.timeout_s)

    def _tune(self, context: PlutoContext) -> None:
        for oscillator in "altvoltage0", "altvoltage1":
            offered = context.available(oscillator, "frequency", output=True)
            require_within(f"{self._uri}: carrier_hz", self._carrier_hz, *offered, whose="this")
        # Both oscillators must run while the chip calibrates itself for new settings.
        context.write("altvoltage0", "powerdown", "0", output=True)
        context.power_carrier(True)
        context.apply("loopback", 0)
        rate_hz = self._signal.sample_rate_hz
        context.apply("sample_rate", rate_hz, tolerance=_ROUNDING_HZ)
        for name in "rx_dec8_filter_en", "tx_int8_filter_en":
            context.apply(name, False)
        for name in "rx_lo", "tx_lo":
            context.apply(name, self._carrier_hz, tolerance=_ROUNDING_HZ)
        for name in "rx_rf_bandwidth", "tx_rf_bandwidth":
            context.apply(name, min(rate_hz, _MAX_BANDWIDTH_HZ))
        for name in _TRACKING:
            context.write("voltage0", name, "1", output=False)
        # The gain comes last: a change of band resets it, and AGC would ignore it.
        context.apply("gain_control_mode_chan0", "manual")
        lowest, highest = context.available("voltage0", "hardwaregain", output=False)
        self.rx_gain_range_db = int(lowest), int(highest)
        gain_db = int(lowest) if self._rx_gain_db is None else self._rx_gain_db
        context.apply("rx_hardwaregain_chan0", gain_db)
