"""What libiio's error numbers mean for a Pluto, and what to do about each."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from airmean.sdr.radio import RadioFault

_Result = TypeVar("_Result")

# libiio reports a timeout as EPIPE over TCP, and as ETIMEDOUT over USB. That is 110 when the
# radio's own Linux says it, whatever the host, and 138 in the C library of Windows.
_TIMEOUTS = {errno.EPIPE, errno.ETIMEDOUT, 110, 138}
_RELEASE_WAIT_S = 0.5
_RELEASE_POLL_S = 0.005

_POWER = "a weak USB port or cable does that, so try a powered hub or the Pluto's power socket"
_REMEDIES = {
    **dict.fromkeys(
        _TIMEOUTS, "it did not answer in time or the connection broke; check its cable and power"
    ),
    errno.EIO: _POWER,
    errno.ENODEV: _POWER,
    errno.EBUSY: "another program is using it; close that one",
    errno.EACCES: "install the udev rule for the Pluto, and plug it in again",
    errno.EINVAL: "power it off and on, and update its firmware if that does not help",
}


@contextmanager
def explained(uri: str, doing: str) -> Iterator[None]:
    """Turn libiio's error numbers into a sentence with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check its address, cable and power")
        raise RadioFault(f"{uri}: could not {doing} ({error.strerror}); {remedy}") from error


def timed_out(error: BaseException | None) -> bool:
    """Tell whether the radio failed to answer, so that a further call would only wait again."""
    return isinstance(error, OSError) and error.errno in _TIMEOUTS


def once_released(call: Callable[[], _Result]) -> _Result:
    """Make a call that is refused while a buffer exists, and wait for a closed one to go.

    iiod acknowledges a CLOSE at once, and frees the buffer in another thread.
    """
    deadline = time.monotonic() + _RELEASE_WAIT_S
    while True:
        try:
            return call()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(_RELEASE_POLL_S)
