"""Ways that a process is told to end: signals, and streams whose readers go away."""

import errno
import io
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, TextIO

_GRACE_S = 2.0  # The time to clean up, within which a second signal is ignored.

# By name, since no system has all. Those of a fault in the process itself, such as SIGSEGV, are
# left out: the faulting instruction would repeat before Python could run a handler.
_ENDING_NAMES = (
    *("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGABRT", "SIGUSR1", "SIGUSR2"),
    *("SIGALRM", "SIGVTALRM", "SIGPROF", "SIGXCPU", "SIGPWR", "SIGPOLL", "SIGSTKFLT", "SIGSYS"),
    "SIGTRAP",
)
ENDINGS: tuple[int, ...] = (
    *(getattr(signal, name) for name in _ENDING_NAMES if hasattr(signal, name)),
    *range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1),
)
"""The signals that would end this process, and can be caught."""

_CTRL_Z = (signal.Signals["SIGTSTP"],) if hasattr(signal, "SIGTSTP") else ()

# A closed pipe, which is EINVAL on Windows; a closed socket; a terminal that has hung up.
_NO_READER = (errno.EPIPE, errno.EINVAL, errno.ECONNRESET, errno.EIO, errno.EBADF)


@contextmanager
def interruptible(*, holds_radio: bool = False) -> Iterator[None]:
    """Raise ``KeyboardInterrupt`` on each of ``ENDINGS``, but not again while cleaning up.

    A signal that the program already handles or ignores, as under ``nohup``, is left alone.

    Args:
        holds_radio: Do so on Ctrl-Z too, since a suspended process would leave its waveform on.
    """
    raised_at = -math.inf

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal raised_at
        if time.monotonic() - raised_at > _GRACE_S:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in ENDINGS + _CTRL_Z * holds_radio:
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                previous[number] = signal.signal(number, interrupt)
    try:
        with plain_interrupts():
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Give back an interrupt that struck during an import, which Python wraps in another error."""
    try:
        yield
    except (RuntimeError, ImportError, SystemError) as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from error
        raise


def outlive_readers() -> None:
    """Make this process go on when nobody reads its stdout or stderr any more.

    Any failure of stderr is forgiven. A full disk under stdout is not, for that loses a result.
    """
    sys.stdout = _Outliving(sys.stdout or _nowhere(), forgives_all=False)
    sys.stderr = _Outliving(sys.stderr or _nowhere(), forgives_all=True)


def _nowhere() -> TextIO:
    return Path(os.devnull).open("w")


class _Outliving:
    """A text stream that is sent to the null device from its first failure on."""

    def __init__(self, stream: TextIO, *, forgives_all: bool) -> None:
        if isinstance(stream, io.TextIOWrapper):  # Its code page may lack a node's name.
            stream.reconfigure(errors="backslashreplace")
        self._stream, self._forgives_all = stream, forgives_all

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        # Else what is left in its buffer fails again at exit, and changes the exit status.
        with _nowhere() as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        if not (self._forgives_all or error.errno in _NO_READER):
            raise error
