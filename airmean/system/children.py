"""Child processes that start and stop in the same way on Linux, macOS and Windows.

A child is a fresh interpreter: a fork is unsafe beside threads, and ``multiprocessing`` would run
the user's script a second time. It is never sent a signal, since on Windows ``terminate`` kills
at once and would leave a transmitter on. Its stdin is a lifeline instead. The instructions come
down it, so keys show in no process list, and so do later messages. Its end tells the child to
leave, however the parent went.
"""

import importlib
import io
import marshal
import os
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, NoReturn

from airmean.system.signals import outlive_readers

LEAVING_S = 3.0
"""How long a child whose parent has gone may take to clean up."""

_Message = tuple[list[str], str, str, bytes] | bytes | None  # The task, a message, or: leave.

_LAST_WORDS_S = 0.2
# Children run side by side, and BLAS threads that spin for work would starve the others.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

# On Windows, loading NumPy's libraries inspects stdin, and hangs while another thread reads it
# (CPython issue 78961). So the pipe is read by a copy of its descriptor, which no library knows.
# The path must be set before airmean can be imported; marshal is built into the interpreter.
_BOOTSTRAP = (
    "import marshal, os, sys; pipe = open(os.dup(0), 'rb'); "
    "sys.path[:], *task = marshal.load(pipe); "
    f"import {__name__} as children; children._live(pipe, *task)"
)


class Lifeline:
    """A child's tie to its parent.

    Attributes:
        instructions: What the parent sent at the start.
        messages: What it has sent since.
        leave: Called from another thread when the child must end. The default exits at once.
    """

    def __init__(self, instructions: bytes) -> None:
        self.instructions = instructions
        self.messages: SimpleQueue[bytes] = SimpleQueue()
        self.leave: Callable[[], None] = lambda: os._exit(0)


class Child:
    """A process that calls ``main``, with the parent's ``sys.path``, and exits when that returns.

    Whatever it prints goes to the parent's ``sys.stderr``, and so shows in a notebook too.

    Args:
        main: A function at the top level of a module.
        instructions: For its ``Lifeline``.
        label: Words by which to know it in a list of processes.
    """

    def __init__(
        self, main: Callable[[Lifeline], None], instructions: bytes, *, label: Collection[str]
    ) -> None:
        # Ctrl-C and a closed terminal must reach the parent alone, which stops all in order.
        own_console = 0
        if sys.platform == "win32":
            own_console = subprocess.CREATE_NO_WINDOW
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, *label],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, **_ONE_THREAD},
            start_new_session=True,  # Windows ignores this.
            creationflags=own_console,
        )
        self._relay = threading.Thread(target=_relay, args=[process.stdout], daemon=True)
        self._relay.start()
        self._tell((_search_path(), main.__module__, main.__name__, instructions))

    @property
    def status(self) -> int | None:
        """Its exit status; None while it runs."""
        return self._process.poll()

    def send(self, message: bytes) -> None:
        """Add to its lifeline's ``messages``, unless it has died."""
        self._tell(message)

    def wait(self) -> int:
        """Give its exit status, once it has ended by itself."""
        return self._process.wait()

    def _tell(self, message: _Message, *, last: bool = False) -> None:
        pipe = self._process.stdin
        assert pipe is not None
        with suppress(OSError):  # It has died: EPIPE, or EINVAL on Windows.
            pipe.write(marshal.dumps(message))
            pipe.flush()
        if last:
            with suppress(OSError):
                pipe.close()


def end_children(children: Collection[Child], *, grace_s: float) -> None:
    """Ask children to leave, and kill those that have not after ``grace_s``. Do so only once."""
    try:
        for child in children:
            # Closing alone is not enough: a fork of the user's may hold the pipe open.
            child._tell(None, last=True)
        deadline = time.monotonic() + grace_s
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child._process.wait(max(deadline - time.monotonic(), 0))
    finally:
        for child in children:
            child._process.kill()
        for child in children:
            child._process.wait()
    deadline = time.monotonic() + _LAST_WORDS_S
    for child in children:
        child._relay.join(max(deadline - time.monotonic(), 0))


def _search_path() -> list[str]:
    """Give ``sys.path``, with this airmean on it even if the working folder has changed since."""
    path = [str(Path(entry).absolute()) for entry in sys.path]
    home = str(Path(__file__).parents[2])
    return path if home in path else [home, *path]


def _relay(output: IO[bytes]) -> None:
    with io.TextIOWrapper(output, encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if sys.stderr is not None:
                with suppress(OSError, ValueError):  # A child must never block on a full pipe.
                    sys.stderr.write(line)


def _live(pipe: IO[bytes], module: str, function: str, instructions: bytes) -> NoReturn:
    """Be the child."""
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    for stream in sys.stdout, sys.stderr:
        assert isinstance(stream, io.TextIOWrapper)
        stream.reconfigure(encoding="utf-8", line_buffering=True)
    outlive_readers()
    if sys.platform == "linux":
        # A thread that wakes then lets the running one finish. Where the nodes outnumber the cores,
        # that saves a twentieth of a round.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    lifeline = Lifeline(instructions)
    threading.Thread(target=_follow_parent, args=[pipe, lifeline], daemon=True).start()
    status = 1
    try:
        getattr(importlib.import_module(module), function)(lifeline)
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(bool(stop.code))
    except Exception:
        traceback.print_exc()
    finally:
        # A normal exit would wait for a rule's hung thread, and takes seconds for fifty nodes.
        os._exit(status)


def _follow_parent(pipe: IO[bytes], lifeline: Lifeline) -> None:
    try:
        with suppress(OSError, EOFError):
            while (message := marshal.load(pipe)) is not None:
                lifeline.messages.put(message)
        lifeline.leave()
        time.sleep(LEAVING_S)
    finally:
        os._exit(1)
