"""The node processes of a run on one machine."""

from collections import Counter
from collections.abc import Collection, Sequence

import msgspec

from airmean.controller.journal import Journal
from airmean.protocol.curve import new_controller_keys
from airmean.protocol.wire import StationSettings
from airmean.rules.serialized import SerializedRule
from airmean.station import service
from airmean.system.children import Child, end_children

_EXIT_S = 0.4
_MAX_FAILED_STARTS = 3


class LocalNodes:
    """Starts one fresh interpreter a node, restarts any that dies, and leaves none behind.

    Attributes:
        keys: Made for this run and never stored, so no other user of the machine can join it.
    """

    def __init__(
        self, stations: Sequence[StationSettings], rule: SerializedRule, journal: Journal
    ) -> None:
        self.keys = new_controller_keys()
        self._stations = {each.name: (each, self.keys.admit(each.name)) for each in stations}
        self._rule, self._journal = rule, journal
        self._processes: dict[str, Child] = {}
        self._failed_starts: Counter[str] = Counter()

    def tend(self, address: str, nodes: Collection[str], present: Collection[str]) -> list[str]:
        """Start those of ``nodes`` that do not run, and name the ones that will not start."""
        for name in present:
            del self._failed_starts[name]
        for name in nodes:
            if (process := self._processes.get(name)) is not None:
                if process.status is None:
                    continue
                self.end(name)
                self._journal.warn(
                    "died", f"the process of node {name} ended with status {process.status}"
                )
                self._failed_starts[name] += 1
            if self._failed_starts[name] < _MAX_FAILED_STARTS:
                self._start(name, address)
        return [name for name in nodes if name not in self._processes]

    def end(self, *names: str) -> None:
        """Ask these nodes' processes to end, and kill those that do not."""
        ending = [self._processes.pop(name) for name in names if name in self._processes]
        end_children(ending, grace_s=_EXIT_S)

    def close(self) -> None:
        """End every process."""
        self.end(*self._processes)

    def _start(self, name: str, address: str) -> None:
        station, keys = self._stations[name]
        self._processes[name] = Child(
            service.main,
            msgspec.msgpack.encode(service.Instructions(address, keys, station, self._rule)),
            label=("airmean-node", ascii(name)),
        )
