"""What is logged of radios: SigMF captures, virtual Plutos' emissions, and a self-test."""

import csv
import itertools
import json
import logging
import os
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self
from urllib.parse import quote

import msgspec
import numpy as np

from airmean.core.units import Complexes
from airmean.emulator.settings import Cause, Radiated
from airmean.errors import InputError
from airmean.files.folder import VERSION_KEY, write_text
from airmean.sdr.levels import ADC_MAX, to_words
from airmean.sdr.radio import Identity
from airmean.sdr.selftest.link import SelfTest
from airmean.sdr.settings import SignalSettings

logger = logging.getLogger(__name__)

SIGMF_VERSION = "1.2.0"
EMISSIONS_VERSION = 1
SELFTEST_VERSION = 1

_ROUNDING_COUNTS = 1e-3  # How far single precision can move a whole count.

_CAUSES: dict[Cause, str] = {"power-on": "By themselves, at power-on", "client": "For programs"}
_ORIGINS = {
    "loopback": "Simulated on a software air",
    "virtual": "Simulated on a virtual radio",
    "hardware": "Measured",
}


class _Segment(NamedTuple):
    label: str
    rx_gain_db: int
    taken: datetime
    global_index: int


class IqRecorder:
    """Appends every capture to one recording, as a segment with its label and RX gain.

    The metadata is rewritten whenever the captures have grown by a quarter, and on closing. So a
    killed process leaves a valid recording, in which only the last captures have no labels.

    A 12-bit radio's samples are stored as its own counts. Any other's are stored as floats, with
    full scale at 1, so that none of their bits is lost.
    """

    def __init__(
        self, folder: Path, node: str, signal: SignalSettings, carrier_hz: float, identity: Identity
    ) -> None:
        self._signal, self._carrier_hz = signal, carrier_hz
        self._header = {
            "core:sample_rate": signal.sample_rate_hz,
            "core:version": SIGMF_VERSION,
            "core:recorder": "airmean",
            "core:hw": f"{identity.model}, serial {identity.serial}",
        }
        self._subject = f"{_ORIGINS[identity.source]}: what node {node} heard"
        self._whole_counts = True
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self._data = _create(folder, node)
        self._captures: list[_Segment] = []
        self._began_s = time.monotonic()
        self._describe()

    def add(self, counts: Complexes, label: str, rx_gain_db: int) -> None:
        """Append one capture, given in the counts of a 12-bit ADC, whole or not."""
        whole = np.rint(counts)
        if not self._captures:
            self._whole_counts = bool(np.abs(counts - whole).max() < _ROUNDING_COUNTS)
        stored = to_words(whole) if self._whole_counts else (counts / ADC_MAX).astype("<c8")
        self._data.write(stored.tobytes())
        self._captures.append(_Segment(label, rx_gain_db, datetime.now(UTC), self._next_index()))
        if len(self._captures) > 1.25 * self._described:
            self._data.flush()
            self._describe()

    def close(self) -> None:
        """Complete the recording."""
        self._data.close()
        self._describe()

    def _next_index(self) -> int:
        """Place a capture in the radio's stream. A Pluto has no timestamps, so the host's serve."""
        if not self._captures:
            self._began_s = time.monotonic()
            return 0
        by_clock = round((time.monotonic() - self._began_s) * self._signal.sample_rate_hz)
        # A stand-in can outrun the clock, but some samples always pass between two captures.
        least = self._signal.samples + max(self._signal.settle_samples, 1)
        return max(by_clock, self._captures[-1].global_index + least)

    def _describe(self) -> None:
        samples = self._signal.samples
        captures, annotations = [], []
        for index, (label, rx_gain_db, taken, global_index) in enumerate(self._captures):
            start = {"core:sample_start": index * samples}
            moment = f"{taken:%Y-%m-%dT%H:%M:%S.%f}Z"
            when = {"core:global_index": global_index, "core:datetime": moment}
            captures.append(start | {"core:frequency": self._carrier_hz} | when)
            notes = {"core:label": label, "core:comment": f"RX gain {rx_gain_db} dB"}
            annotations.append(start | {"core:sample_count": samples} | notes)
        unit = "in 12-bit ADC counts" if self._whole_counts else "with full scale at 1"
        header = self._header | {
            "core:datatype": "ci16_le" if self._whole_counts else "cf32_le",
            "core:description": f"{self._subject}, {unit}. There are gaps between the segments; "
            "core:global_index gives their lengths by the host's clock, to a few milliseconds.",
        }
        metadata = {"global": header, "captures": captures, "annotations": annotations}
        write_text(self.path.with_suffix(".sigmf-meta"), json.dumps(metadata))
        self._described = len(self._captures)


def _create(folder: Path, node: str) -> tuple[Path, BinaryIO]:
    """Open a data file that is new, whatever characters the node's name has."""
    stem = "node-" + quote(node, safe="").replace(".", "%2E")[:120]
    parts = itertools.count(1)
    while True:
        path = folder / f"{stem}-{next(parts)}.sigmf-data"
        try:
            return path, path.open("xb")
        except FileExistsError:
            continue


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
                    *(EMISSIONS_VERSION, f"{time.monotonic() - self._began:.4f}"),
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


def choose_path(out: Path | str | None) -> Path:
    """Name a new file that can be written: ``out`` itself, or a dated one in that folder."""
    path = Path(out or "")
    if not path.suffix or path.is_dir():
        path /= f"selftest_{datetime.now():%Y-%m-%d_%H%M%S}.json"
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is never overwritten; name another with --out")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        path.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; name another file with --out"
        ) from None
    return path


def describe(result: SelfTest) -> dict[str, object]:
    """Give the result as the file holds it."""
    return {VERSION_KEY: SELFTEST_VERSION, "ok": result.ok, **msgspec.to_builtins(result)}


def write_selftest(result: SelfTest) -> None:
    """Write the result to its path."""
    write_text(Path(result.path), json.dumps(describe(result), indent=1) + "\n")
