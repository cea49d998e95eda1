"""A node's live readings, from the lines of stdin or from a function.

No sensor can stop a run or hold up a round. Whatever it does, the node has its last good reading.
"""

import logging
import os
import re
import statistics
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from airmean.core.choices import MAX_SIZE
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError, RunError
from airmean.experiment.stage import to_value
from airmean.protocol import wire

QUIET_S = 5.0
QUIET_INTERVALS = 3
"""A sensor is quiet once it has given nothing for both ``QUIET_S`` and so many usual intervals."""

_PATIENCE_S = 0.1  # How long a round waits for a function. A slower reading serves a later round.
_RECENT_INTERVALS = 5
_REPORTED_IN_FULL = 10  # After so many bad readings, only the 100th, the 1,000th and so on.
_LONGEST_LINE = 32 * MAX_SIZE  # Bytes. A double takes at most 24 characters.
_LINES_A_READ = 100  # Of a larger burst, the older lines are out of date and are not parsed.
_REST_S = 0.01  # Between reads, so that a sensor that never pauses leaves the node its CPU.
_SEPARATORS = re.compile(r"\s*[,;]\s*|\s+")

logger = logging.getLogger(__name__)


def as_numbers(given: Any) -> Floats | None:
    """Give (size,) the numbers in a value or its text, or None if it is not a usable value."""
    if isinstance(given, bytes):
        given = given.decode(errors="replace")
    if isinstance(given, str):
        given = _SEPARATORS.split(given.strip("\ufeff \t\r\n[]()"))
    try:
        numbers = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        return None
    fits = numbers.ndim == 1 and 0 < numbers.size <= MAX_SIZE
    return numbers if fits and np.all(abs(numbers) < wire.LARGEST) else None


class Sensor:
    """Holds the latest good reading. A thread of its own offers new ones, within a ``with`` block.

    Args:
        function: Called for each reading. With None, the readings are the lines of stdin.
    """

    def __init__(self, function: Callable[[], Any] | None = None) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._latest: Floats | None = None
        self._range: ValueRange | None = None
        self._size = 0
        self._arrived_at = 0.0
        self._intervals_s: deque[float] = deque(maxlen=_RECENT_INTERVALS)
        self._rejected = 0
        self._has_ended = self._was_quiet = False
        self._wanted, self._answered = threading.Event(), threading.Event()
        self._answered.set()

    def __enter__(self) -> Self:
        work = self._read_stdin if self._function is None else self._call_function
        threading.Thread(target=work, name="airmean sensor", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._has_ended = True
        self._wanted.set()

    def await_first(self, wait_s: float) -> None:
        """Wait for a first reading, without which a node has nothing to start from."""
        began, has_said = time.monotonic(), False
        while True:
            self._ask()
            has_ended, waited_s = self._has_ended, time.monotonic() - began
            if self._latest is not None:
                return
            if has_ended:
                raise InputError("--value -: stdin ended before a reading; send a number a line")
            if waited_s > wait_s:
                raise RunError(f"the sensor gave no reading in {wait_s:g} s; check it")
            if waited_s > QUIET_S and not has_said:
                has_said = True
                logger.warning("waiting for a first reading; a program must flush each line")
            time.sleep(_PATIENCE_S)

    def hold_to(self, value_range: ValueRange, start: Floats) -> None:
        """From now on, reject readings outside a run's range, or not as long as its values.

        Args:
            start: (size,) the node's starting value. It replaces a reading that does not fit.
        """
        with self._lock:
            self._range, self._size = value_range, start.size
            if self._latest is not None and (problem := self._problem(self._latest)):
                self._latest = np.clip(start, value_range.low, value_range.high)
                self._reject(f"the sensor's reading {problem}")

    def read(self) -> wire.Reading:
        """Give the reading of the moment. There must have been a first."""
        self._ask()
        with self._lock:
            age_s = time.monotonic() - self._arrived_at
            usual_s = statistics.median(self._intervals_s or [0.0])
            quiet = self._has_ended or age_s > max(QUIET_S, QUIET_INTERVALS * usual_s)
            assert self._latest is not None
            reading = wire.Reading(to_value(self._latest), quiet, self._rejected)
        if quiet and not self._was_quiet:
            cause = "stdin has ended" if self._has_ended else f"no reading for {age_s:.0f} s"
            logger.warning("the sensor is quiet (%s); the node keeps its last reading", cause)
        elif self._was_quiet and not quiet:
            logger.info("the sensor gives readings again")
        self._was_quiet = quiet
        return reading

    def offer(self, given: Any, origin: str) -> None:
        """Take a new reading, or report why it is no use."""
        numbers = as_numbers(given)
        with self._lock:
            if numbers is None:
                self._reject(f"{origin} {given!r:.60}, which is not a finite number")
            elif problem := self._problem(numbers):
                self._reject(f"{origin} a reading that {problem}")
            else:
                now = time.monotonic()
                if self._latest is not None:
                    self._intervals_s.append(now - self._arrived_at)
                self._latest, self._arrived_at = numbers, now

    def _problem(self, numbers: Floats) -> str | None:
        if self._range is None:
            return None
        if numbers.size != self._size:
            return f"has {numbers.size:,} numbers, and the run's values have {self._size:,}"
        low, high, _ = np.broadcast_arrays(self._range.low, self._range.high, numbers)
        if not (outside := (numbers < low) | (numbers > high)).any():
            return None
        entry = outside.argmax()
        return f"is outside --range {low[entry]:g} {high[entry]:g}, at {numbers[entry]:.10g}"

    def _reject(self, problem: str) -> None:
        self._rejected += 1
        if self._rejected <= _REPORTED_IN_FULL:
            logger.warning("%s; it is left out", problem)
        elif str(self._rejected).rstrip("0") == "1":
            logger.warning("%s; that makes %d bad readings", problem, self._rejected)

    def _ask(self) -> None:
        """Have the function called, unless its last call is still under way."""
        if self._function is not None and self._answered.is_set():
            self._answered.clear()
            self._wanted.set()
            self._answered.wait(_PATIENCE_S)

    def _call_function(self) -> None:
        assert self._function is not None
        while self._wanted.wait() and not self._has_ended:
            self._wanted.clear()
            try:
                if (given := self._function()) is not None:  # None says that nothing is new.
                    self.offer(given, "the function given as value gave")
            except Exception as error:
                with self._lock:
                    self._reject(f"the function given as value raised {error!r:.200}")
            self._answered.set()

    def _read_stdin(self) -> None:
        # The descriptor is read directly, since a thread that waits in ``sys.stdin`` holds a lock
        # that Python needs at exit.
        unfinished, count = b"", 0
        try:
            while not self._has_ended:
                chunk = os.read(sys.stdin.fileno(), _LONGEST_LINE)
                *lines, unfinished = (unfinished + (chunk or b"\n")).split(b"\n")
                unfinished = unfinished[:_LONGEST_LINE]
                count += len(lines)
                recent = lines[-_LINES_A_READ:]
                for number, line in enumerate(recent, count - len(recent) + 1):
                    if text := line.decode(errors="replace").strip():
                        self.offer(text, f"stdin, line {number:,} has")
                if not chunk:
                    break
                time.sleep(_REST_S)
        except (OSError, ValueError, AttributeError) as error:  # The last: there is no stdin.
            logger.warning("cannot read stdin: %s", error)
        self._has_ended = True
