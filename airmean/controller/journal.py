"""What happens in a run: shown at once, and kept until the record takes it."""

import logging
import time
from collections import deque
from collections.abc import Callable

from airmean.experiment.results import Event

_MOST_RECURRING = 50  # More would let a misconfigured node flood the record.

logger = logging.getLogger(__name__)


class Journal:
    """Any thread may note an event; the thread that owns the record flushes them.

    Attributes:
        round: The round under way, or 0 before the first.
    """

    def __init__(self, keep: Callable[[list[Event]], None] | None = None) -> None:
        self.round = 0
        self._keep, self._began = keep, time.monotonic()
        self._events: deque[Event] = deque()
        self._warned: set[str] = set()

    def attach(self, keep: Callable[[list[Event]], None], *, elapsed_s: float) -> None:
        """Hand events from now on to the record of a run that began so long ago."""
        self._keep, self._began = keep, time.monotonic() - elapsed_s
        self._warned = set()

    @property
    def elapsed_s(self) -> float:
        """The time since the run began."""
        return time.monotonic() - self._began

    def note(self, kind: str, text: str, level: int = logging.INFO) -> None:
        """Log an event and queue it for the record."""
        logger.log(level, "%s", text)
        self._events.append(Event(self.round, self.elapsed_s, kind, text))

    def warn(self, kind: str, text: str) -> None:
        """Note something that went wrong."""
        self.note(kind, text, logging.WARNING)

    def warn_once(self, kind: str, text: str) -> None:
        """Warn of something that may recur. The number of different texts is bounded."""
        if text not in self._warned and len(self._warned) < _MOST_RECURRING:
            self._warned.add(text)
            self.warn(kind, text)

    def flush(self) -> None:
        """Hand the queued events, if any, to the record."""
        events = [self._events.popleft() for _ in range(len(self._events))]
        if self._keep is not None:
            self._keep(events)
