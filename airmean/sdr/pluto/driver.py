"""The ``Radio`` that is a Pluto on stock firmware."""

import atexit
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from airmean.core.types import Complexes
from airmean.model.identity import Identity
from airmean.model.signal import SignalSettings
from airmean.sdr import levels
from airmean.sdr.pluto.context import STOCK_QUEUE_BLOCKS, PlutoContext
from airmean.sdr.pluto.failures import explained
from airmean.sdr.pluto.setup import attenuator_db, set_up
from airmean.sdr.radio import RadioError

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
