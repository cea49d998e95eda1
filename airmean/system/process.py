"""Keeps a user's code from spoiling a command: by printing into its result, or by never ending."""

import atexit
import gc
import io
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from airmean.system.signals import outlive_readers

_GRACE_S = 0.7  # For a user's threads to end by themselves. Ctrl-C must end a command within 2 s.

_is_command = False
_results: TextIO | None = None


@contextmanager
def command_process() -> Iterator[None]:
    """Mark the block as all that this process does. A library's caller keeps its own process."""
    global _is_command
    _is_command = True
    try:
        yield
    except SystemExit as ending:
        _end_stragglers(ending.code if isinstance(ending.code, int) else int(bool(ending.code)))
        raise


def is_command() -> bool:
    """Tell whether this process is the ``airmean`` command, and so airmean's to end."""
    return _is_command


def divert_prints() -> None:
    """In a command, send all that is printed from now on to stderr, from C and children too."""
    global _results
    if not _is_command or _results is not None:
        return
    _results = sys.stdout
    with suppress(OSError):  # One of the two may be closed.
        sys.stdout.flush()
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
        outlive_readers()
        _results = sys.stdout
        os.dup2(2, 1)
    sys.stdout = sys.stderr


def results_stream() -> TextIO:
    """Give the stream that was stdout when the command began."""
    return _results or sys.stdout


def _end_stragglers(status: int) -> None:
    """Python waits at exit for every thread and child that is no daemon, so set a limit to that."""
    multiprocessing = sys.modules.get("multiprocessing")
    children = multiprocessing.active_children() if multiprocessing else []
    threads = sum(not thread.daemon for thread in threading.enumerate())
    ran_users_code = _results is not None
    if not ran_users_code or (threads == 1 and not children):
        return

    def end() -> None:
        time.sleep(_GRACE_S)
        try:
            for child in children:
                child.kill()
            atexit._run_exitfuncs()
            gc.unfreeze()
            for stream in (each for each in gc.get_objects() if issubclass(type(each), io.IOBase)):
                with suppress(Exception):  # The user's open files keep what was written to them.
                    if stream.writable():
                        stream.flush()
        finally:
            os._exit(status)

    threading.Thread(target=end, daemon=True).start()
