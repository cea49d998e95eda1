"""The guard between airmean and any driver, which may raise, hang or return nonsense.

A driver runs on a thread of its own, so that a call which hangs can be left behind. Whatever goes
wrong, its instance is closed at once, and the error names the radio, the method and the line.
"""

import atexit
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from airmean.core.units import Complexes
from airmean.errors import InputError
from airmean.sdr.loopback import LoopbackRadio
from airmean.sdr.radio import Identity, Radio, RadioError, RadioFault, RadioLimits, peak
from airmean.sdr.settings import SignalSettings
from airmean.system.tracebacks import raised_at, running_at

OPEN_S = 10.0
"""How much longer than another call it may take to open a radio, which loads and calibrates."""

_PATIENCE = 1.5  # Times signal.timeout_s, so that a driver's own, more telling timeout fires first.
_BUSY_S = 0.2  # How long closing waits for a call under way, before it goes around that call.
_LATE_S = 1.2  # How much longer it then waits for a call that an interruption cut short.
_OVERSHOOT = 2.0  # Of full scale. A digital filter behind a clipped ADC stays below it.
_MOST_TEXT = 200
_CHECKING = "__init__", "silence_address"  # The methods that may refuse what the user gave.

logger = logging.getLogger(__name__)


class _Outcome(NamedTuple):
    result: Any
    error: BaseException | None


class DriverThread:
    """Makes a driver's calls in order. If one hangs, the thread is left to die at exit.

    Attributes:
        running: The method that has been asked for and has not yet returned.
    """

    def __init__(self, driver: type[Radio], uri: str) -> None:
        self._driver, self._uri = driver, uri
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="airmean driver", daemon=True)
        self.running: str | None = None
        self._thread.start()

    def call(self, method: str, function: Callable[[], Any], timeout_s: float) -> Any:
        """Give the result of a function that calls this method, or raise a ``RadioError``."""
        outcomes: SimpleQueue[_Outcome] = SimpleQueue()

        def job() -> None:
            try:
                outcome = _Outcome(function(), None)
            except BaseException as error:  # Even sys.exit() in a driver is only its failure.
                outcome = _Outcome(None, error)
            self.running = None
            outcomes.put(outcome)

        self.running = method
        self._jobs.put(job)
        try:
            result, error = outcomes.get(timeout=timeout_s)
        except Empty:
            line = running_at(self._thread.ident or 0, getattr(self._driver, method))
            remedy = "check the radio's cable and power, or raise a run's signal.timeout_s"
            problem = f"did not return in {timeout_s:g} s"
            raise self.fault(method, problem, line=line, remedy=remedy) from None
        if error is None:
            return result
        if isinstance(error, RadioError) or (isinstance(error, InputError) and method in _CHECKING):
            raise error
        problem = f"raised {type(error).__name__} ({error!s:.{_MOST_TEXT}})"
        line = raised_at(error, getattr(self._driver, method))
        raise self.fault(method, problem, line=line) from error

    def fault(
        self,
        method: str,
        problem: str,
        *,
        line: str | None = None,
        remedy: str = "check the radio, and the driver if it is your own",
    ) -> RadioFault:
        """Make the error for a method that misbehaved."""
        where = f" at {line}" if line else ""
        return RadioFault(
            f"{self._uri}: {self._driver.__name__}.{method} {problem}{where}; {remedy}"
        )

    def idles_within(self, seconds: float) -> bool:
        """Wait a moment for the call under way, and tell whether none is left."""
        if self.running is None:
            return True
        idle = threading.Event()
        self._jobs.put(idle.set)
        return idle.wait(seconds)

    def end(self, last: Callable[[], object] | None = None) -> None:
        """Let the thread end once its call returns, after one last job whose errors are dropped."""
        if last is not None:
            self._jobs.put(last)
        self._jobs.put(None)

    def join(self, seconds: float) -> None:
        """Wait at most so long for the thread to end."""
        self._thread.join(seconds)

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            with suppress(BaseException):
                job()


class _Instance:
    """One instance of a driver, with its thread and what has been seen of it."""

    def __init__(self, driver: type[Radio], uri: str) -> None:
        self.thread = DriverThread(driver, uri)
        self.radio: Radio | None = None
        self.sending = self.has_sent = self.is_closed = False
        self.last_capture: Complexes | None = None

    def close(self) -> None:
        """Call the driver's close, if it was ever opened."""
        if self.radio is None:
            return
        try:
            self.radio.close()
        except Exception:
            if self.sending:  # Its close may have failed before it reached the transmitter.
                with suppress(Exception):
                    self.radio.stop()
            raise
        self.is_closed = True


class GuardedRadio:
    """A radio as the rest of airmean sees it. It opens silent, and serves one thread.

    A call that fails raises ``RadioError``, with the driver closed. The next opens a new instance.
    ``close`` alone may be called from any thread, at any time.

    Attributes:
        identity: Which radio this is.
        limits: Its figures, as they were when it was first opened.
        close_error: Why the driver could not be closed the last time, if it could not.
    """

    identity: Identity
    limits: RadioLimits

    def __init__(
        self, driver: type[Radio], uri: str, signal: SignalSettings, carrier_hz: float
    ) -> None:
        self._driver, self._uri, self._signal, self._carrier_hz = driver, uri, signal, carrier_hz
        self._call_s = _PATIENCE * signal.timeout_s
        self._lock = threading.Lock()  # Held while the instance is put in place or closed.
        self._instance: _Instance | None = None
        self._left_on: _Instance | None = None
        self._closed = False
        self.close_error: RadioError | None = None
        atexit.register(self.close)
        try:
            self.identity, self.limits = self._open()
        except BaseException:
            self.close()
            raise

    @property
    def can_silence(self) -> bool:
        """Whether the driver has a way to stop its carrier, short of being closed."""
        return self._driver.silence is not Radio.silence

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform, with full scale at 1, until the next ``send`` or ``stop``."""
        if not peak(waveform) <= 1:
            raise ValueError(f"a waveform peaks at {peak(waveform):g} of full scale")
        if abs(self.limits.tx_gain_below(gain_db) - gain_db) > 1e-6 * self.limits.tx_step_db:
            lowest, highest = self.limits.tx_gain_db
            raise RadioError(
                f"{self._uri} takes a TX gain of {lowest:g} to {highest:g} dB in steps of "
                f"{self.limits.tx_step_db:g}, not {gain_db:g}"
            )
        instance = self._opened()
        instance.sending = instance.has_sent = True
        self._call(instance, "send", waveform, gain_db)

    def stop(self) -> None:
        """End the waveform, and stay ready for the next. The carrier may still leak."""
        if self._left_on is not None:
            self._opened()
        if (instance := self._instance) and instance.sending:
            self._call(instance, "stop")
            instance.sending = False

    def silence(self, *, always: bool = False) -> None:
        """Stop everything that could radiate. The next ``send`` undoes it.

        Args:
            always: Call the driver even if nothing was sent, since another program may have.
        """
        if always or self._left_on is not None:
            self._opened()
        if (instance := self._instance) and (always or instance.has_sent):
            self._call(instance, "silence")
            instance.sending = instance.has_sent = False

    def receive(self, gain_db: int) -> Complexes:
        """Give ``signal.samples`` fresh samples at this RX gain, with full scale at 1."""
        lowest, highest = self.limits.rx_gain_db
        if not lowest <= gain_db <= highest:
            raise RadioError(
                f"{self._uri} takes an RX gain of {lowest} to {highest} dB, not {gain_db}"
            )
        instance, settle = self._opened(), self._signal.settle_samples
        wanted = settle + self._signal.samples
        given = self._call(instance, "capture", wanted, gain_db)
        try:
            samples = _checked(given, wanted, instance.last_capture, gain_db == lowest)
        except ValueError as error:
            self._release(failed=True)
            raise instance.thread.fault("capture", f"returned {error}") from None
        if not _all_equal(samples, samples[:1]):
            instance.last_capture = samples
        return samples[settle:]

    def close(self) -> bool:
        """Silence and release the radio, in bounded time. Tell whether it is known to be silent."""
        was_closed, self._closed = self._closed, True
        self._release(failed=False)
        atexit.unregister(self.close)
        if self._left_on is not None and not was_closed:
            logger.warning(
                "%s. It may still be sending: run airmean silence, or unplug it", self.close_error
            )
        return self._left_on is None

    def _opened(self) -> _Instance:
        """Give the instance, and first open a new one if the last has failed."""
        if (instance := self._instance) is not None:
            return instance
        identity, _ = self._open()
        if identity.serial != self.identity.serial:
            self._release(failed=True)
            raise RadioError(
                f"{self._uri} was the radio {self.identity.serial} and is now {identity.serial}; "
                "put the first one back, or start a new run"
            )
        return self._opened()

    def _open(self) -> tuple[Identity, RadioLimits]:
        with self._lock:
            if self._closed:
                raise RadioError(f"{self._uri} has been closed; open it again")
            instance = self._instance = _Instance(self._driver, self._uri)

        def open_it() -> tuple[Identity, RadioLimits]:
            radio = instance.radio = self._driver(
                self._uri, carrier_hz=self._carrier_hz, sample_rate_hz=self._signal.sample_rate_hz
            )
            radio.set_call_timeout(self._signal.timeout_s)
            return _identify(radio, self._uri), limits_of(radio)

        try:
            identity, limits = instance.thread.call("__init__", open_it, self._call_s + OPEN_S)
            limits.require_tuning(self._carrier_hz, self._signal.sample_rate_hz, self._uri)
        except Exception:
            self._release(failed=True)
            raise
        self._left_on = None  # A radio opens silent.
        return identity, limits

    def _call(self, instance: _Instance, method: str, *arguments: Any) -> Any:
        function = partial(getattr(instance.radio, method), *arguments)
        try:
            return instance.thread.call(method, function, self._call_s)
        except Exception:
            self._release(failed=True)
            raise

    def _release(self, *, failed: bool) -> None:
        """Close the instance, or try again on one that may have been left on."""
        with self._lock:
            instance, self._instance = self._instance or self._left_on, None
            if instance is None:
                return
            if instance is self._left_on:
                instance.thread.join(_BUSY_S)
                if not instance.is_closed:
                    self._close_on(DriverThread(self._driver, self._uri), instance)
            else:
                if instance.has_sent:
                    self._left_on = instance  # Until it is closed, which may be interrupted.
                self._close_in_turn(instance, failed=failed)
            if instance.is_closed and instance is self._left_on:
                self._left_on = None

    def _close_in_turn(self, instance: _Instance, *, failed: bool) -> None:
        """Close an instance on its own thread, or from another if a call holds that one up."""
        thread, radio = instance.thread, instance.radio
        if not failed and radio is not None and instance.has_sent and thread.running is None:
            with suppress(RadioError):  # In case the driver's close forgets the transmitter.
                thread.call("silence", radio.silence, self._call_s)
        if thread.idles_within(_BUSY_S):
            self._close_on(thread, instance)
            return
        # These two calls could start the transmitter, however late they return.
        starts = thread.running in ("__init__", "send")
        thread.end(instance.close if starts else None)
        self._close_on(DriverThread(self._driver, self._uri), instance)
        if starts and not failed:
            thread.join(_LATE_S)

    def _close_on(self, thread: DriverThread, instance: _Instance) -> None:
        try:
            thread.call("close", instance.close, self._call_s)
            self.close_error = None
        except RadioError as error:
            self.close_error = error
        finally:
            thread.end()


def limits_of(radio: Radio | type[Radio]) -> RadioLimits:
    """Give a driver's figures, or refuse one that has none."""
    if isinstance(limits := getattr(radio, "limits", None), RadioLimits):
        return limits
    name = (radio if isinstance(radio, type) else type(radio)).__name__
    raise InputError(
        f"driver {name} has limits = {limits!r:.80}; give it limits = airmean.RadioLimits("
        "full_scale_mw=..., tx_gain_db=(LOW, HIGH), tx_step_db=..., rx_gain_db=(LOW, HIGH))"
    )


def _identify(radio: Radio, uri: str) -> Identity:
    def text(attribute: object) -> str:
        # A driver may use these names for things of its own, such as a serial port.
        return str(attribute)[:_MOST_TEXT] if isinstance(attribute, str | int) else ""

    model = text(radio.model) or type(radio).__name__
    about = uri, text(radio.serial), model, text(radio.firmware)
    if isinstance(radio, LoopbackRadio):
        return Identity(*about, "loopback")
    return Identity(*about, "virtual" if radio.simulated else "hardware")


def _checked(given: Any, wanted: int, last: Complexes | None, at_lowest_gain: bool) -> Complexes:
    """Copy a capture, or raise a ``ValueError`` that says what was returned in its place.

    Args:
        last: The instance's latest capture that was not constant.
    """
    try:
        array = np.asarray(given)
    except Exception:  # Whatever an object of the driver's raises.
        array = np.asarray(None)
    if array.dtype.kind not in "iufc" or not array.ndim:
        raise ValueError(f"{given!r:.40} in place of {wanted:,} samples")
    if array.shape != (wanted,):
        raise ValueError(f"an array of the shape {array.shape} in place of {wanted:,} samples")
    if array.dtype.kind != "c":
        raise ValueError(f"samples of the type {array.dtype}, which are not complex")
    samples = array.astype(np.complex128)  # A copy, since a driver may fill one buffer again.
    largest = peak(samples)
    if not largest < np.inf:
        raise ValueError("samples that are NaN or infinite")
    # At a higher gain, samples beyond full scale count as clipped, and the gain is lowered.
    if largest > _OVERSHOOT and (at_lowest_gain or (samples == samples.round()).all()):
        raise ValueError(f"samples of up to {largest:.4g}, though full scale is 1")
    if largest >= 1:  # Clipping can flatten any capture.
        return samples
    # A receiver has noise, though at its lowest gain that may stay under one step of the ADC.
    if _all_equal(samples, samples[:1]) and not (at_lowest_gain and last is None):
        raise ValueError(f"samples that are all {samples[0]:g}, without even noise")
    if last is not None and _all_equal(samples, last):
        raise ValueError("the same samples twice, so they are old ones")
    return samples


def _all_equal(samples: Complexes, others: Complexes) -> bool:
    """Compare the first few before the rest, since those nearly always differ."""
    return bool((samples[:8] == others[:8]).all() and (samples == others).all())
