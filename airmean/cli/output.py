"""Where a command's output goes: results to stdout, everything else to stderr."""

import json
import logging
import sys
from collections.abc import Mapping

from airmean.system.process import results_stream

_CONTROL_CHARACTERS = {
    code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if chr(code) != "\n"
}


def say(text: str) -> None:
    """Print a result. Control characters, which a node's name may hold, are shown, not obeyed."""
    print(text.translate(_CONTROL_CHARACTERS), file=results_stream(), flush=True)


def complain(text: str) -> None:
    """Print an error, a warning or a remark, on stderr."""
    print(text.translate(_CONTROL_CHARACTERS), file=sys.stderr, flush=True)


def print_json(result: Mapping[str, object]) -> None:
    """Print one JSON object on one line."""
    print(json.dumps(result, allow_nan=False), file=results_stream(), flush=True)


class LogHandler(logging.Handler):
    """Shows the library's log on whatever stderr is at the moment, a live view included."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[object] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Print one record. Of those that have the same ``once``, print only the first."""
        if (once := getattr(record, "once", None)) is not None:
            if once in self._shown:
                return
            self._shown.add(once)
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        complain(prefix + self.format(record))
