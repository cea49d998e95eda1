"""A node's captures as a SigMF recording."""

import itertools
import json
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import quote

from airmean.core.types import Complexes
from airmean.files.folder import write_text
from airmean.model.identity import Identity
from airmean.model.signal import SignalSettings
from airmean.sdr.levels import to_words

SIGMF_VERSION = "1.2.0"

_ORIGINS = {
    "loopback": "Simulated on a software air",
    "virtual": "Simulated on a virtual Pluto",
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
    """

    def __init__(
        self, folder: Path, node: str, signal: SignalSettings, carrier_hz: float, identity: Identity
    ) -> None:
        self._signal, self._carrier_hz = signal, carrier_hz
        self._header = {
            "core:datatype": "ci16_le",
            "core:sample_rate": signal.sample_rate_hz,
            "core:version": SIGMF_VERSION,
            "core:recorder": "airmean",
            "core:hw": f"{identity.model}, serial {identity.serial}",
            "core:description": f"{_ORIGINS[identity.source]}: what node {node} heard, in "
            "12-bit ADC counts. There are gaps between the segments; core:global_index gives "
            "their lengths by the host's clock, to a few milliseconds.",
        }
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self._data = _create(folder, node)
        self._captures: list[_Segment] = []
        self._began_s = time.monotonic()
        self._describe()

    def add(self, counts: Complexes, label: str, rx_gain_db: int) -> None:
        """Append one capture."""
        self._data.write(to_words(counts).tobytes())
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
        metadata = {"global": self._header, "captures": captures, "annotations": annotations}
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
