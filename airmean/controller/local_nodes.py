"""The node processes of a run on one machine."""

import threading
import time
from collections import Counter
from collections.abc import Collection, Sequence

import msgspec

from airmean.controller.journal import Journal
from airmean.errors import AirmeanError, name_list
from airmean.protocol.curve import new_controller_keys
from airmean.protocol.wire import StationSettings
from airmean.rules.serialized import SerializedRule, pack
from airmean.sdr.drivers import DriverChoice, find_driver, silence_radio
from airmean.station import service
from airmean.system.children import Child, end_children

_EXIT_S = 0.4  # A node that takes longer to leave is killed, and its radio silenced from here.
_SILENCE_S = 15.0  # Enough for a driver to open a radio, which some need in order to silence it.
_MAX_FAILED_STARTS = 3


class LocalNodes:
    """Starts one fresh interpreter a node, restarts any that dies, and leaves none behind.

    A process that is killed cannot silence its radio, so that is done from here.

    Attributes:
        keys: Made for this run and never stored, so no other user of the machine can join it.
    """

    def __init__(
        self,
        stations: Sequence[StationSettings],
        rule: SerializedRule,
        journal: Journal,
        driver: DriverChoice = "pluto",
    ) -> None:
        self.keys = new_controller_keys()
        self._stations = {each.name: (each, self.keys.admit(each.name)) for each in stations}
        self._rule, self._journal, self._driver = rule, journal, driver
        self._packed_driver = None if driver == "pluto" else pack(find_driver(driver))
        self._joined: set[str] = set()  # No other process has been told to open its radio.
        self._unresponsive: set[str] = set()
        self._processes: dict[str, Child] = {}
        self._failed_starts: Counter[str] = Counter()

    def tend(self, address: str, nodes: Collection[str], present: Collection[str]) -> list[str]:
        """Start those of ``nodes`` that do not run, and name the ones that will not start."""
        self._joined.update(present)
        self._unresponsive = self._joined.difference(present)
        for name in present:
            del self._failed_starts[name]
        for name in nodes:
            if (process := self._processes.get(name)) is not None:
                if process.status is None:
                    continue
                self.end(name)
                in_order = process.status == service.LEFT_SILENT
                how = "on a signal" if in_order else f"with status {process.status}"
                self._journal.warn("died", f"the process of node {name} ended {how}")
                self._failed_starts[name] += 1
            if self._failed_starts[name] < _MAX_FAILED_STARTS:
                self._start(name, address)
        return [name for name in nodes if name not in self._processes]

    def end(self, *names: str) -> None:
        """Ask these nodes' processes to end, kill those that do not, and see to their radios."""
        ending = {name: self._processes.pop(name) for name in names if name in self._processes}
        running = {name for name, child in ending.items() if child.status is None}
        try:
            end_children(ending.values(), grace_s=_EXIT_S)
        finally:
            unsure = {name for name, child in ending.items() if child.status != service.LEFT_SILENT}
            if hung := sorted(unsure & running & self._unresponsive):
                self._journal.warn(
                    "killed",
                    f"the process of node {name_list(hung)} no longer responded, and was killed; "
                    "its rule or its driver may hang in compiled code",
                )
            self._silence(sorted(unsure & self._joined))
            self._joined -= ending.keys()

    def close(self) -> None:
        """End every process."""
        self.end(*self._processes)

    def _silence(self, names: list[str]) -> None:
        """Silence these nodes' radios side by side, and name each that may still be sending."""
        uris = {name: self._stations[name][0].uri for name in names}
        problems = dict.fromkeys(names, "it did not answer")

        def silence(name: str) -> None:
            try:
                silence_radio(uris[name], self._driver)
                del problems[name]
            except AirmeanError as error:
                problems[name] = str(error)

        threads = [threading.Thread(target=silence, args=[name], daemon=True) for name in names]
        deadline = time.monotonic() + _SILENCE_S
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))
        finally:
            for name, uri in uris.items():
                if problem := problems.get(name):
                    flag = "" if self._packed_driver is None else " with your --driver"
                    self._journal.warn(
                        "transmitter",
                        f"the radio of node {name} could not be silenced ({problem}); run "
                        f"`airmean silence {uri}`{flag}, or unplug it",
                    )
                else:
                    self._journal.note("silenced", f"silenced {uri} for node {name}")

    def _start(self, name: str, address: str) -> None:
        station, keys = self._stations[name]
        instructions = service.Instructions(address, keys, station, self._rule, self._packed_driver)
        self._processes[name] = Child(
            service.main, msgspec.msgpack.encode(instructions), label=("airmean-node", ascii(name))
        )
