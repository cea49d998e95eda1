"""Standard streams whose readers may go away, as in ``airmean run ... 2>&1 | head -1``."""

import errno
import io
import os
import sys
from pathlib import Path
from typing import Any, TextIO

# A closed pipe, which is EINVAL on Windows; a closed socket; a terminal that has hung up.
_NO_READER = (errno.EPIPE, errno.EINVAL, errno.ECONNRESET, errno.EIO, errno.EBADF)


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
