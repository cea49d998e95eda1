"""The node processes of a run on one machine."""

import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

import airmean
from airmean.controller.journal import Journal
from airmean.node import local
from airmean.protocol.curve import new_controller_keys
from airmean.protocol.station_settings import StationSettings

_EXIT_S = 0.4
_MAX_FAILED_STARTS = 3
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class LocalNodes:
    """Starts one fresh interpreter a node, restarts any that dies, and leaves none behind.

    Attributes:
        keys: Made for this run and never stored, so no other user of the machine can join it.
    """

    def __init__(self, stations: Sequence[StationSettings], journal: Journal) -> None:
        self.keys = new_controller_keys()
        self._stations = {each.name: (each, self.keys.admit(each.name)) for each in stations}
        self._journal = journal
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._failed_starts: Counter[str] = Counter()

    def tend(self, address: str, nodes: Collection[str], present: Collection[str]) -> list[str]:
        """Start those of ``nodes`` that do not run, and name the ones that will not start."""
        for name in present:
            del self._failed_starts[name]
        for name in nodes:
            if (process := self._processes.get(name)) is not None:
                if process.poll() is None:
                    continue
                self.end(name)
                self._journal.warn(
                    "died", f"the process of node {name} ended with status {process.returncode}"
                )
                self._failed_starts[name] += 1
            if self._failed_starts[name] < _MAX_FAILED_STARTS:
                self._start(name, address)
        return [name for name in nodes if name not in self._processes]

    def end(self, *names: str) -> None:
        """Ask these nodes' processes to end, and kill those that do not."""
        processes = [self._processes.pop(name) for name in names if name in self._processes]
        try:
            for process in processes:
                assert process.stdin is not None
                with suppress(OSError):
                    process.stdin.close()
                process.terminate()
            deadline = time.monotonic() + _EXIT_S
            for process in processes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
        finally:
            for process in processes:
                process.kill()
            for process in processes:
                process.wait()

    def close(self) -> None:
        """End every process."""
        self.end(*self._processes)

    def _start(self, name: str, address: str) -> None:
        station, keys = self._stations[name]
        # -P keeps the working folder off the path; a notebook may have put airmean there itself.
        home = str(Path(airmean.__file__).parents[1])
        program = f"import sys; sys.path.append({home!r}); import {local.__name__} as node"
        self._processes[name] = process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"{program}; node.main()", "airmean-node", ascii(name)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | dict.fromkeys(_THREAD_LIMITS, "1"),
            start_new_session=True,  # Ctrl-C goes to the controller alone, which stops in order.
        )
        assert process.stdin is not None
        instructions = local.Instructions(address, keys, station)
        with suppress(BrokenPipeError):
            process.stdin.write(msgspec.json.encode(instructions) + b"\n")
