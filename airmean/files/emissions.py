"""The log of all that virtual Plutos emit, as a CSV that grows while they are served."""

import csv
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from airmean.errors import InputError
from airmean.files.versions import VERSION_KEY
from airmean.model.radiated import Cause, Radiated

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1

_CAUSES: dict[Cause, str] = {"power-on": "By themselves, at power-on", "client": "For programs"}


class EmissionLog:
    """Writes each entry at once, within a ``with`` block, so that a kill loses none."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = path.open("x", encoding="utf-8", errors="backslashreplace", newline="")
        except OSError as error:
            raise InputError(
                f"cannot start the log {path}: {error.strerror}; name a new file with --emissions"
            ) from None
        self._path, self._writer = path, csv.writer(self._file, lineterminator="\n")
        self._began = time.monotonic()
        self._spans_hz: dict[Cause, tuple[int, int]] = {}
        self._whole = True
        self._writer.writerow([VERSION_KEY, "time_s", *Radiated.__struct_fields__])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # `add` has warned of it.
            self._file.close()
        if not self._spans_hz:  # No radio was ever powered on, so leave the name free.
            self._path.unlink(missing_ok=True)

    def add(self, entry: Radiated) -> None:
        """Append one row. A full disk does not stop the radios."""
        if entry.low_hz is not None and entry.high_hz is not None:
            low_hz, high_hz = self._spans_hz.get(entry.cause, (entry.low_hz, entry.high_hz))
            self._spans_hz[entry.cause] = min(low_hz, entry.low_hz), max(high_hz, entry.high_hz)
        try:
            self._writer.writerow(
                [
                    *(FORMAT_VERSION, f"{time.monotonic() - self._began:.4f}"),
                    *(entry.node, entry.connector, entry.cause, entry.kind),
                    *(entry.low_hz, entry.high_hz, entry.power_mw and f"{entry.power_mw:.4g}"),
                ]
            )
            self._file.flush()
        except OSError as error:
            if self._whole:
                logger.warning("%s will lack rows: %s", self._path, error.strerror)
            self._whole = False

    def summary(self) -> str:
        """Say between which frequencies it all lay."""
        lines = [f"What the radios emitted, as logged in {self._path}:"]
        for cause, words in _CAUSES.items():
            span_hz = self._spans_hz.get(cause)
            span = f"{span_hz[0] / 1e6:.3f} to {span_hz[1] / 1e6:.3f} MHz" if span_hz else "nothing"
            lines.append(f"  {words}: {span}")
        return "\n".join(lines)
