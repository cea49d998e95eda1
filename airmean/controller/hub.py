"""The controller's end of the protocol: its socket, admission, heartbeats and barriers."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from airmean.controller.journal import Journal
from airmean.errors import InputError, name_list
from airmean.protocol import wire
from airmean.protocol.curve import ControllerKeys
from airmean.protocol.sockets import CUT_OFF_BYTES, HANDSHAKE_FAILED, INBOX_MESSAGES, only_frame
from airmean.rules.identity import RuleIdentity

TICK_S = 0.05
"""The longest that one wait on a socket lasts."""

FAREWELL_S = 1.0
"""How long a stopping controller waits for its nodes to confirm that they are silent."""

ABSENT = wire.Failed("fault", "not connected")

# The other kinds have their own message, or come with any node that reconnects.
_ALARMING = {
    "unauthenticated",
    wire.WireError.kind,
    wire.OversizedError.kind,
    wire.VersionError.kind,
}
_OUTBOX_MESSAGES = 64
_MORE = int(zmq.SNDMORE | zmq.DONTWAIT)
_LAST = int(zmq.DONTWAIT)


class Arrival(NamedTuple):
    """A message, the connection that it came by, and for a hello the sender's public key."""

    route: bytes
    message: wire.ToController
    public: str = ""


class Gate:
    """A bound ROUTER socket. One thread at a time may use it.

    Attributes:
        address: Where it listens, with the port that the system picked.
        dropped: How many messages and connections were turned away, by kind.
    """

    def __init__(self, address: str, keys: ControllerKeys | None) -> None:
        self.dropped: Counter[str] = Counter()
        self._keys = keys
        self._failed_handshake: str | None = None
        self._spoken: set[int] = set()
        self._context = zmq.Context()
        self._context.linger = 0
        self._authority = self._context.socket(zmq.REP)
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True  # So that a send tells when a peer has gone.
        self._socket.maxmsgsize = CUT_OFF_BYTES
        self._socket.rcvhwm, self._socket.sndhwm = INBOX_MESSAGES, _OUTBOX_MESSAGES
        self._socket.rcvtimeo = int(TICK_S * 1000)
        self._socket.ipv6 = "[" in address
        if keys is not None:
            # Bound first: without an authority, ZeroMQ would admit every key.
            self._authority.bind("inproc://zeromq.zap.01")
            self._socket.curve_secretkey = keys.pair.secret.encode()
            self._socket.curve_server = True
        self._monitor = self._socket.get_monitor_socket(HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}. "
                "Give a free port, on one of this machine's IP addresses or on *"
            ) from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, frame: bytes) -> bool:
        """Send without waiting, and say whether the connection still exists."""
        try:
            self._socket.send(route, _MORE)
            self._socket.send(frame, _LAST)
        except zmq.Again:
            pass  # Its queue is full. Whatever matters is sent again.
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def has_mail(self) -> bool:
        """Say whether ``receive`` would return at once."""
        return bool(self._socket.poll(0))

    def receive(self) -> Arrival | None:
        """Wait up to a tick for one message. Give None if none came, or it was dropped."""
        try:
            route = self._socket.recv()
            frame, alone = only_frame(self._socket)
        except zmq.Again:
            return None
        try:
            if not alone:
                raise wire.WireError("more than one frame")
            message = wire.decode_to_controller(frame.bytes)
        except wire.WireError as error:
            self._note_speaker(frame)
            self.dropped[error.kind] += 1
            if isinstance(error, wire.VersionError):
                self.send(route, wire.encode(wire.Refusal(f"the node {error}")))
            return None
        if not isinstance(message, wire.Hello):
            return Arrival(route, message)
        self._note_speaker(frame)
        return Arrival(route, message, str(frame.get("User-Id")) if self._keys else "")

    def attend(self) -> None:
        """Answer the handshakes that wait for a verdict, and count those that failed."""
        while self._keys is not None and self._authority.poll(0):
            version, request, *_, key = self._authority.recv_multipart()
            public = z85.encode(key) if len(key) == 32 else b""
            status = b"200" if public.decode() in self._keys.allowed.values() else b"400"
            self._authority.send_multipart([version, request, status, b"", public, b""])
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            if event["event"] == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
                # It hung up first, as our own nodes do while the controller is paused.
                self._failed_handshake = "abandoned"
            elif event["event"] != zmq.EVENT_DISCONNECTED:
                self._failed_handshake = "unauthenticated"
            elif self._failed_handshake:
                self.dropped[self._failed_handshake] += 1
                self._failed_handshake = None
            elif event["value"] in self._spoken:
                self._spoken.remove(event["value"])
            else:
                self.dropped["cut off"] += 1

    def close(self) -> None:
        """Close at once, whatever is unsent."""
        self._socket.disable_monitor()
        self._context.destroy()

    def _note_speaker(self, frame: zmq.Frame) -> None:
        # ZeroMQ reports a frame past CUT_OFF_BYTES only as a connection that ended unheard.
        with suppress(zmq.ZMQError):
            self._spoken.add(int(frame.get(zmq.SRCFD)))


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

    def drop(self, name: str) -> None:
        """Stop answering a node. Its watchdog then silences its radio, and it may join anew."""
        with self._lock:
            if peer := self._peers.get(name):
                self._forget(peer, "dropped")

    def close(self, *, rounds_done: int, reason: str | None, doubtful: bool = False) -> None:
        """Tell every node to stop, wait briefly until each has, and close the socket."""
        self._closing.set()
        self._keeper.join()
        reason = reason and reason[: wire.MAX_TEXT]
        stop = wire.encode(wire.Stop(self._run, rounds_done, reason, doubtful))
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
        if self._rule is not None and not self._rule.matches(hello.rule, other_host=True):
            differs = f"runs the rule {hello.rule}, and this run {self._rule}"
            self._other_rules[name] = wire.Failed("fault", f"it {differs}")
            remedy = "give both the same --rule, --set and code"
            return self._refuse(route, f"node {name} {differs}; {remedy}")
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
        self._journal.warn_once("refused", f"refused a node: {reason}")

    def _tick(self, now: float) -> None:
        paused_s, self._next_tick = now - self._next_tick, now + TICK_S
        # By now a failed send may have shown every node to be gone, so ``_peers`` can be empty.
        if self._seen and paused_s > wire.WATCHDOG_S:
            text = f"the controller stood still for {paused_s:.0f} s, so its nodes must rejoin"
            self._journal.warn("paused", text)
        self._gate.attend()
        for kind in self.dropped.keys() & _ALARMING:
            self._journal.warn_once("dropped", f"dropping traffic that is {kind}; the run goes on")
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
