"""The controller's end of the protocol, against bare sockets that play the nodes."""

import secrets
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest
import zmq

from airmean.controller.hub import ABSENT, Hub
from airmean.controller.journal import Journal
from airmean.errors import InputError
from airmean.protocol import wire
from airmean.protocol.curve import new_controller_keys
from airmean.protocol.sockets import CUT_OFF_BYTES
from tests.controller.lab import within
from tests.sdr.rig import eventually

RUN = "0123456789abcdef"


class Caller:
    def __init__(self, context, address, keys=None):
        self.socket, self.process = context.socket(zmq.DEALER), secrets.token_hex(8)
        self.socket.rcvtimeo = 60_000
        if keys:
            self.socket.curve_publickey = keys.public.encode()
            self.socket.curve_secretkey = keys.secret.encode()
            self.socket.curve_serverkey = keys.controller.encode()
        self.socket.connect(address)

    def send(self, message):
        self.socket.send(wire.encode(message))

    def next(self, kind):
        while not isinstance(message := wire.decode_to_node(self.socket.recv()), kind):
            pass
        return message

    def hello(self, name):
        self.send(wire.Hello(name, self.process))
        return self.next(wire.Welcome | wire.Refusal)


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(wire, "LOST_S", 60.0)  # These nodes send no heartbeats of their own.
    monkeypatch.setattr("airmean.controller.hub.FAREWELL_S", 0.1)
    with ExitStack() as stack:
        context, callers = zmq.Context(), []
        stack.callback(context.destroy, 0)

        def start(keys=None):
            hub = Hub("tcp://127.0.0.1:0", ["a", "b"], run=RUN, keys=keys, journal=Journal())
            stack.callback(hub.close, rounds_done=0, reason=None)

            def call(own=None):
                callers.append(Caller(context, hub.address, own))
                return callers[-1]

            return hub, call

        yield start


@pytest.fixture
def background():
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


def test_heartbeats_go_on_while_the_controller_is_busy_elsewhere(start):
    _, call = start()
    assert (a := call()).hello("a") == wire.Welcome(RUN)
    assert [a.next(wire.Heartbeat) for _ in range(2)] == [wire.Heartbeat(RUN)] * 2


def test_an_unknown_name_and_another_version_are_refused_with_the_reason(start):
    hub, call = start()
    assert "no node x; its nodes are a, b" in call().hello("x").reason
    (newer := call()).socket.send(b"airmean\x00\x07whatever")
    assert "version 7" in newer.next(wire.Refusal).reason
    assert hub.present() == set()


def test_a_doubled_name_is_refused_and_the_first_stays(start, background):
    hub, call = start()
    first, second = call(), call()
    first.hello("a")
    while not second.socket.poll(100):
        second.send(wire.Hello("a", second.process))
        first.send(wire.Heartbeat(RUN))
    assert "a node named a has already joined" in second.next(wire.Refusal).reason
    asked = background(hub.ask, {"a": wire.Rest(1)}, timeout_s=60)
    first.send(wire.Reply(RUN, first.next(wire.Request).barrier, wire.Done()))
    assert asked.result() == {"a": wire.Done()}


def test_a_restarted_node_takes_the_place_of_its_dead_self(start):
    _, call = start()
    first, second = call(), call()
    first.hello("a")
    first.socket.close(0)
    while not second.socket.poll(100):
        second.send(wire.Hello("a", second.process))
    assert second.next(wire.Welcome | wire.Refusal) == wire.Welcome(RUN)


def test_a_reply_counts_only_for_its_own_barrier_run_and_node(start, background):
    hub, call = start()
    a, stranger = call(), call()
    a.hello("a")
    late = hub.ask({"a": wire.Rest(1), "b": wire.Rest(1)}, timeout_s=0.1)
    assert "no answer in 0.1 s" in late["a"].text and late["b"] == ABSENT
    old = a.next(wire.Request).barrier
    asked = background(hub.ask, {"a": wire.Rest(2)}, timeout_s=60)
    new, wrong = a.next(wire.Request).barrier, wire.Failed("fatal", "must not count")
    a.send(wire.Reply(RUN, old, wrong))
    a.send(wire.Reply("f" * 16, new, wrong))
    stranger.send(wire.Reply(RUN, new, wrong))
    eventually(lambda: hub.dropped["from outside the run"] == 2)
    assert a.next(wire.Request) == wire.Request(RUN, new, wire.Rest(2))  # Still being asked.
    a.send(wire.Reply(RUN, new, wire.Done()))
    assert asked.result() == {"a": wire.Done()}


def test_a_silent_node_fails_the_barrier_before_its_deadline(start, monkeypatch):
    hub, call = start()
    call().hello("a")
    monkeypatch.setattr(wire, "LOST_S", 0.5)
    result = hub.ask({"a": wire.Rest(1)}, timeout_s=100)["a"]
    assert result in (wire.Failed("fault", "silent for 0.5 s"), ABSENT)


def test_a_pause_is_reported_even_if_every_node_is_found_gone_first(start, monkeypatch, caplog):
    monkeypatch.setattr(wire, "WATCHDOG_S", 60.0)
    hub, call = start()
    (a := call()).hello("a")
    assert "stood still" not in caplog.text
    monkeypatch.setattr(wire, "WATCHDOG_S", 0.2)
    with hub._lock:  # Nothing attends to the socket, as in a process that is stopped.
        a.socket.close(0)
        time.sleep(0.5)
    assert isinstance(hub.ask({"a": wire.Rest(1)}, timeout_s=0.1)["a"], wire.Failed)
    hub.idle(0.1)
    assert "the controller stood still" in caplog.text


def test_malformed_and_oversized_messages_are_dropped_and_counted(start):
    hub, call = start()
    rude, ruder = call(), call()
    rude.socket.send(b"\x80\x04 not ours")
    rude.socket.send_multipart([b"", wire.encode(wire.Hello("a", rude.process))])
    rude.socket.send(bytes(wire.MAX_BYTES + 1))
    ruder.socket.send(bytes(CUT_OFF_BYTES + 1))
    eventually(lambda: hub.dropped == {"malformed": 2, "oversized": 1, "cut off": 1})
    assert rude.hello("a") == wire.Welcome(RUN)


def test_only_an_allowed_key_under_its_own_name_is_admitted(start):
    keys, other_lab = new_controller_keys(), new_controller_keys()
    own, revoked = keys.admit("a"), keys.admit("b")
    del keys.allowed["b"]
    hub, call = start(keys)
    for wrong in None, other_lab.admit("a"), revoked:
        before = hub.dropped["unauthenticated"]
        # One with no key may see the mismatch first and hang up. A node then dials again.
        while hub.dropped["unauthenticated"] == before:
            turned_away, caller = hub.dropped.total(), call(wrong)
            caller.send(wire.Hello("a", caller.process))
            eventually(lambda so_far=turned_away: hub.dropped.total() > so_far)
            assert not caller.socket.poll(0)
            caller.socket.close(0)
    assert "not allowed to join as b" in call(own).hello("b").reason
    assert hub.present() == set()
    assert call(own).hello("a") == wire.Welcome(RUN)


def test_closing_waits_for_no_peer_that_is_gone_or_deaf():
    hub = Hub("tcp://127.0.0.1:0", ["a", "b"], run=RUN, keys=None, journal=Journal())
    with zmq.Context() as context:
        gone, deaf = Caller(context, hub.address), Caller(context, hub.address)
        gone.hello("a"), deaf.hello("b")
        gone.socket.close(0)
        with within(2):
            hub.close(rounds_done=7, reason="why")
        assert deaf.next(wire.Stop) == wire.Stop(RUN, 7, "why")
        deaf.socket.close(0)


def test_a_port_in_use_is_bad_input():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot listen on {address}"):
            Hub(address, ["a"], run=RUN, keys=None, journal=Journal())


def test_twenty_frames_of_15_mb_are_never_held(start):
    hub, call = start()
    frame, before = bytes(15_000_000), psutil.Process().memory_info().rss
    call().socket.send_multipart([frame] * 20, copy=False)
    eventually(lambda: hub.dropped)
    assert hub.dropped == {"cut off": 1}
    assert psutil.Process().memory_info().rss - before < 50e6


def test_the_largest_message_passes_with_keys(start):
    keys = new_controller_keys()
    own = keys.admit("a")
    hub, call = start(keys)
    (caller := call(own)).socket.send(bytes(wire.MAX_BYTES))
    eventually(lambda: hub.dropped)
    assert hub.dropped == {"malformed": 1}
    assert caller.hello("a") == wire.Welcome(RUN)


def test_a_peer_that_hangs_up_in_the_handshake_alarms_nobody(start, caplog):
    hub, _ = start(new_controller_keys())
    socket.create_connection(("127.0.0.1", int(hub.address.rpartition(":")[2]))).close()
    eventually(lambda: hub.dropped)
    hub.idle(0.2)
    assert not caplog.records
