"""One way out for Ctrl-C, Ctrl-Break, SIGTERM and a closed terminal."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_GRACE_S = 2.0
_ENDINGS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # By name, since no system has all.


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise ``KeyboardInterrupt`` on each of them, but not twice within the time to clean up.

    A signal that the program already handles or ignores, as under ``nohup``, is left alone.
    """
    raised_at = -math.inf

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal raised_at
        if time.monotonic() - raised_at > _GRACE_S:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in signal.Signals:
            wanted = number.name in _ENDINGS
            if wanted and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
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
