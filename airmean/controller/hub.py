"""The controller's end of the protocol: admission, heartbeats and barriers."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from airmean.controller.gate import TICK_S, Arrival, Gate
from airmean.controller.journal import Journal
from airmean.errors import name_list
from airmean.model.rule_identity import RuleIdentity
from airmean.protocol import wire
from airmean.protocol.curve import ControllerKeys

FAREWELL_S = 1.0
"""How long a stopping controller waits for its nodes to confirm that they are silent."""

ABSENT = wire.Failed("fault", "not connected")

_MAX_COMPLAINTS = 50
# The other kinds have their own message, or come with any node that reconnects.
_ALARMING = {
    "unauthenticated",
    wire.WireError.kind,
    wire.OversizedError.kind,
    wire.VersionError.kind,
}


@dataclass
class _Peer:
    name: str
    process: str
    route: bytes
    heard: float
    sent: float
    contested: float = -math.inf


class Hub:
    """Keeps in touch with the nodes of one run.

    The calling thread works the socket while it waits in a method here, so a barrier crosses no
    thread. Whenever it is away, planning or writing, a keeper thread carries on the heartbeats.

    Args:
        rule: What every node must run. None admits any.
    """

    def __init__(
        self,
        address: str,
        nodes: Iterable[str],
        *,
        run: str,
        keys: ControllerKeys | None,
        journal: Journal,
        rule: RuleIdentity | None = None,
    ) -> None:
        self._gate = Gate(address, keys)
        self.address, self.dropped = self._gate.address, self._gate.dropped
        self._expected = dict.fromkeys(nodes)
        self._run, self._keys, self._journal = run, keys, journal
        self._peers: dict[str, _Peer] = {}
        self._routes: dict[bytes, _Peer] = {}
        self._seen: dict[str, _Peer] = {}
        self._rule = rule
        self._other_rules: dict[str, wire.Failed] = {}
        self._complaints: set[str] = set()
        self._barrier = 0
        self._awaited: dict[str, bytes] = {}
        self._results: dict[str, wire.Result] = {}
        self._heartbeat = wire.encode(wire.Heartbeat(run))
        self._next_tick = time.monotonic()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="airmean hub", daemon=True)
        self._keeper.start()

    def present(self) -> set[str]:
        """Name the nodes that are connected."""
        with self._lock:
            return set(self._peers)

    def absence(self, name: str) -> wire.Failed:
        """Say why a node is not there."""
        return self._other_rules.get(name, ABSENT)

    def unheard_s(self) -> dict[str, float]:
        """Give each node that has ever joined, with the time since it was last heard."""
        with self._lock:
            now = time.monotonic()
            return {name: now - peer.heard for name, peer in self._seen.items()}

    def ask(self, tasks: Mapping[str, wire.Task], *, timeout_s: float) -> dict[str, wire.Result]:
        """Run one barrier: give each named node its task, and wait until all have answered.

        A node that goes away, or runs out of time, has ``Failed`` for its result.
        """
        with self._lock:
            self._barrier += 1
            self._results = {}
            results = self._results
            now = time.monotonic()
            frames: dict[int, bytes] = {}  # Most barriers give all their nodes one task.
            for name, task in tasks.items():
                if id(task) not in frames:
                    frames[id(task)] = wire.encode(wire.Request(self._run, self._barrier, task))
                if name in self._peers:
                    self._awaited[name] = frames[id(task)]
                    self._send(self._peers[name], frames[id(task)], now)
                else:
                    results[name] = ABSENT
            try:
                while self._awaited and time.monotonic() < now + timeout_s:
                    self._pump()
            finally:
                self._awaited = {}
        if len(results) < len(tasks):
            late = wire.Failed("fault", f"no answer in {timeout_s:g} s: its radio may hang")
            return {name: results.get(name, late) for name in tasks}
        return results

    def idle(self, duration_s: float) -> None:
        """Attend to the nodes for a while."""
        deadline = time.monotonic() + duration_s
        with self._lock:
            while time.monotonic() < deadline:
                self._pump()

    def dismiss(self, name: str, *, rounds_done: int) -> None:
        """Go on without a node, and refuse it from now on."""
        with self._lock:
            del self._expected[name]
            if peer := self._peers.get(name):
                stop = wire.Stop(self._run, rounds_done, "it goes on without this node")
                self._gate.send(peer.route, wire.encode(stop))
                self._forget(peer, "dismissed")

    def close(self, *, rounds_done: int, reason: str | None) -> None:
        """Tell every node to stop, wait briefly until each has, and close the socket."""
        self._closing.set()
        self._keeper.join()
        stop = wire.encode(wire.Stop(self._run, rounds_done, reason and reason[: wire.MAX_TEXT]))
        deadline = time.monotonic() + FAREWELL_S
        try:
            self._heartbeat, self._awaited = stop, {}  # Repeated until the node says goodbye.
            for peer in list(self._peers.values()):
                self._send(peer, stop, time.monotonic())
            while self._peers and time.monotonic() < deadline:
                self._pump()
            self._gate.attend()
        finally:
            self._gate.close()

    def _keep(self) -> None:
        while not self._closing.wait(2 * TICK_S):
            if self._lock.acquire(blocking=False):
                try:
                    deadline = time.monotonic() + TICK_S
                    while self._gate.has_mail() and time.monotonic() < deadline:
                        self._pump()
                    self._tick(time.monotonic())
                finally:
                    self._lock.release()

    def _pump(self) -> None:
        arrival = self._gate.receive()
        now = time.monotonic()
        if arrival is not None:
            self._take(arrival, now)
        if now >= self._next_tick:
            self._tick(now)

    def _take(self, arrival: Arrival, now: float) -> None:
        route, message, public = arrival
        if isinstance(message, wire.Hello):
            self._greet(route, message, public, now)
            return
        peer = self._routes.get(route)
        if peer is None or message.run != self._run:
            self.dropped["from outside the run"] += 1
            return
        peer.heard = now
        if isinstance(message, wire.Goodbye):
            self._forget(peer, "left")
        elif (
            isinstance(message, wire.Reply)
            and message.barrier == self._barrier
            and peer.name in self._awaited
        ):
            del self._awaited[peer.name]
            self._results[peer.name] = message.result

    def _greet(self, route: bytes, hello: wire.Hello, public: str, now: float) -> None:
        name, holder = hello.name, self._peers.get(hello.name)
        if self._keys is not None and not self._keys.permits(name, public):
            return self._refuse(route, f"this key is not allowed to join as {name}")
        if name not in self._expected:
            known = name_list(self._expected)
            return self._refuse(route, f"this run has no node {name}; its nodes are {known}")
        if self._rule not in (None, hello.rule):
            differs = f"runs the rule {hello.rule}, and this run {self._rule}"
            self._other_rules[name] = wire.Failed("fault", f"it {differs}")
            return self._refuse(route, f"node {name} {differs}; give both the same --rule and code")
        if self._routes.get(route, holder) is not holder:
            return self._refuse(route, "one connection can carry only one node")
        if holder is not None and holder.process != hello.process:
            # A restarted node looks like a second one until the first lapses or speaks again.
            if holder.contested < now - wire.LOST_S:
                holder.contested = now
            elif holder.heard > holder.contested + wire.HEARTBEAT_S:
                self._refuse(route, f"a node named {name} has already joined; stop one of the two")
            return None
        if holder is None or holder.route != route:
            if holder is not None:
                self._forget(holder, "lost touch with the controller")
            holder = _Peer(name, hello.process, route, heard=now, sent=now)
            self._peers[name] = self._routes[route] = holder
            level = logging.INFO if name in self._seen else logging.DEBUG
            self._journal.note("joined", f"node {name} has joined", level)
            self._seen[name] = holder
            self._other_rules.pop(name, None)
        holder.heard = now
        return self._send(holder, wire.encode(wire.Welcome(self._run)), now)

    def _refuse(self, route: bytes, reason: str) -> None:
        reason = reason[: wire.MAX_TEXT]
        self._gate.send(route, wire.encode(wire.Refusal(reason)))
        self.dropped["refused"] += 1
        self._complain("refused", f"refused a node: {reason}")

    def _complain(self, kind: str, text: str) -> None:
        if text not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add(text)
            self._journal.warn(kind, text)

    def _tick(self, now: float) -> None:
        paused_s, self._next_tick = now - self._next_tick, now + TICK_S
        # By now a failed send may have shown every node to be gone, so ``_peers`` can be empty.
        if self._seen and paused_s > wire.WATCHDOG_S:
            text = f"the controller stood still for {paused_s:.0f} s, so its nodes must rejoin"
            self._journal.warn("paused", text)
        self._gate.attend()
        for kind in self.dropped.keys() & _ALARMING:
            self._complain("dropped", f"dropping traffic that is {kind}; the run goes on")
        for peer in list(self._peers.values()):
            if now - peer.heard > wire.LOST_S:
                self._forget(peer, f"silent for {wire.LOST_S:g} s")
            elif now - peer.sent >= wire.HEARTBEAT_S:
                self._send(peer, self._awaited.get(peer.name, self._heartbeat), now)

    def _send(self, peer: _Peer, frame: bytes, now: float) -> None:
        peer.sent = now
        if not self._gate.send(peer.route, frame):
            self._forget(peer, "disconnected")

    def _forget(self, peer: _Peer, cause: str) -> None:
        del self._peers[peer.name], self._routes[peer.route]
        if self._awaited.pop(peer.name, None):
            self._results[peer.name] = wire.Failed("fault", cause)
