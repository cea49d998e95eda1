"""Hands each round's answer to another program, which can never hold up a round."""

import json
import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Generic, Self, TypeVar

from airmean.system.process import results_stream

BACKLOG = 1000
"""How many rounds may wait for a slow reader. Beyond that, the oldest are dropped."""

_CATCH_UP_S = 0.4  # Waited twice at the most, so that Ctrl-C still ends a command within 2 s.

_Item = TypeVar("_Item")

logger = logging.getLogger(__name__)


class Follower(Generic[_Item]):
    """Within a ``with`` block, gives items to a reader in order, on a thread of its own."""

    def __init__(self, reader: Callable[[_Item], object]) -> None:
        self._reader = reader
        self._backlog: deque[_Item] = deque(maxlen=BACKLOG)
        self._changed = threading.Condition()
        self._closing = False
        self._dropped = 0
        self._thread = threading.Thread(target=self._deliver, name="airmean follower", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def put(self, item: _Item) -> None:
        """Queue an item, without waiting."""
        with self._changed:
            self._dropped += len(self._backlog) == BACKLOG
            self._backlog.append(item)
            self._changed.notify()

    def __exit__(self, *_: object) -> None:
        """Give the reader a moment to catch up, and another for the last item alone."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CATCH_UP_S)
        with self._changed:
            while len(self._backlog) > 1:
                self._backlog.popleft()
                self._dropped += 1
        self._thread.join(_CATCH_UP_S)
        with self._changed:
            dropped = self._dropped + len(self._backlog)
            self._backlog.clear()
        if dropped:
            logger.warning("the reader of the estimates fell behind, and missed %d rounds", dropped)

    def _deliver(self) -> None:
        has_failed = False
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._backlog or self._closing)
                if not self._backlog:
                    return
                item = self._backlog.popleft()
            try:
                self._reader(item)
            except Exception as error:
                if not has_failed:
                    logger.warning("could not hand on an estimate (%r); the run goes on", error)
                has_failed = True


def print_json_line(item: Mapping[str, object]) -> None:
    """Write a line of JSON to the process's stdout, for as long as anyone reads it.

    It bypasses ``sys.stdout``, whose lock a blocked write would hold when the program exits.
    """
    line = (json.dumps(item, allow_nan=False) + "\n").encode()
    with suppress(BrokenPipeError):
        while line:
            line = line[os.write(results_stream().fileno(), line) :]


@contextmanager
def json_lines() -> Iterator[Callable[[Mapping[str, object]], None]]:
    """Give a function that prints a line of JSON, and returns at once."""
    with Follower(print_json_line) as follower:
        yield follower.put
