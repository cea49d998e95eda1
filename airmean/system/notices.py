"""Every warning that a job gives, kept for its results."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_WARNINGS = 200  # A long run must not fill memory with them.


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        # Another of the user's threads may be running a job of its own.
        ours = record.thread == self._thread or str(record.threadName).startswith("airmean")
        text = record.getMessage()
        if ours and text not in self.texts and len(self.texts) < _MOST_WARNINGS:
            self.texts.append(text)
        if not _has_other_handlers() and logging.lastResort:
            logging.lastResort.handle(record)


def _has_other_handlers() -> bool:
    """Python prints a warning that no handler takes, and collecting it must not hide that."""
    handlers = *logging.getLogger("airmean").handlers, *logging.root.handlers
    return not all(isinstance(each, _Collector) for each in handlers)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Give a list that gains each new warning on the logger ``airmean``, until the block ends."""
    collector, logger = _Collector(), logging.getLogger("airmean")
    logger.addHandler(collector)
    try:
        yield collector.texts
    finally:
        logger.removeHandler(collector)
