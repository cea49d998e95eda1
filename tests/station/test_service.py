"""Real node processes, against a controller that is scripted by hand."""

import signal
import subprocess
import sys
import time

import psutil
import pytest
import zmq

import airmean
from airmean.emulator.server import Fault
from airmean.protocol import wire
from airmean.sdr import commands
from airmean.sdr.settings import SignalSettings, Waveform
from tests.controller.lab import within
from tests.sdr.rig import eventually

RUN = "0123456789abcdef"
OPEN = wire.Open(Waveform(signal=SignalSettings(timeout_s=100), carrier_hz=915e6, nodes=3), False)
KEY_UP = wire.Sound(commands.SendProbe(0.4))


class Script:
    def __init__(self, socket):
        self.socket, self.route, self.barrier = socket, None, 0

    def send(self, message):
        self.socket.send_multipart([self.route, wire.encode(message)])

    def next(self, kind):
        while True:
            if self.route is not None and kind is not wire.Hello:
                self.send(wire.Heartbeat(RUN))
            route, frame = self.socket.recv_multipart()
            if isinstance(message := wire.decode_to_controller(frame), kind):
                self.route = route
                return message

    def admit(self):
        self.next(wire.Hello)
        self.send(wire.Welcome(RUN))

    def tell(self, task):
        self.barrier += 1
        self.send(wire.Request(RUN, self.barrier, task))

    def ask(self, task):
        self.tell(task)
        return self.next(wire.Reply).result

    def key_up(self, lab):
        node = lab.node("a")
        self.admit()
        self.ask(OPEN), self.ask(KEY_UP)
        assert lab.bench.transmitting() == ["a"]
        return node


@pytest.fixture
def script(pluto_lab):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.bind(pluto_lab.address)
        yield Script(socket)


@pytest.mark.libiio
def test_two_seconds_without_the_controller_silence_the_radio_then_it_rejoins(pluto_lab, script):
    node = script.key_up(pluto_lab)
    began = time.monotonic()
    script.send(wire.Heartbeat(RUN))
    with within(3):
        eventually(lambda: pluto_lab.bench.is_safe("a"))
    assert time.monotonic() - began >= wire.WATCHDOG_S
    script.admit()
    assert "lost touch" in script.ask(KEY_UP).text  # What it was doing is void.
    script.send(wire.Stop(RUN, 0, None))
    assert node.ends().json.items() >= {"rounds_done": 0, "value": None, "stopped": None}.items()


@pytest.mark.libiio
def test_a_stuck_radio_call_blocks_neither_heartbeats_nor_the_watchdog_nor_exit(pluto_lab, script):
    node = script.key_up(pluto_lab)
    pluto_lab.bench.inject("a", Fault("hang", on="capture"))
    script.tell(wire.Sound(commands.MeasureSilence(1)))
    for _ in range(3):
        assert script.next(wire.Heartbeat | wire.Reply) == wire.Heartbeat(RUN)
    with within(4):
        eventually(lambda: not pluto_lab.bench.transmitting())
    script.admit()
    with within(2):
        script.send(wire.Stop(RUN, 0, "enough"))
        assert node.ends().json["stopped"] == "enough"


@pytest.mark.libiio
def test_commands_that_queued_up_during_a_stall_key_nothing(pluto_lab, script):
    node = pluto_lab.node("a")
    script.admit()
    script.ask(OPEN)
    node.send_signal(signal.SIGSTOP)
    eventually(lambda: psutil.Process(node.pid).status() == psutil.STATUS_STOPPED)
    script.tell(KEY_UP)
    time.sleep(wire.WATCHDOG_S + 0.1)
    pluto_lab.bench.inject("a", attempt := Fault("refuse", on="send"))
    node.send_signal(signal.SIGCONT)
    script.admit()
    script.ask(OPEN)
    assert attempt.times == 1


@pytest.mark.libiio
def test_a_repeat_is_answered_but_not_redone_and_nonsense_is_dropped(pluto_lab, script):
    node = script.key_up(pluto_lab)
    calls = pluto_lab.bench.calls
    script.socket.send_multipart([script.route, b"nonsense"])
    script.send(wire.Request(RUN, 1, OPEN))
    script.send(wire.Request("f" * 16, 9, OPEN))
    script.send(wire.Request(RUN, 2, KEY_UP))
    assert script.next(wire.Reply).barrier == 2
    assert pluto_lab.bench.calls == calls
    script.send(wire.Stop(RUN, 0, None))
    script.next(wire.Goodbye)
    assert pluto_lab.bench.is_safe("a")
    assert "dropped 1 malformed" in node.ends().said


@pytest.mark.libiio
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_silences_the_radio_though_the_controller_is_gone(pluto_lab, script, number):
    node = script.key_up(pluto_lab)
    script.socket.close()
    with within(2):
        node.send_signal(number)
        node.ends(130)
    assert pluto_lab.bench.is_safe("a")


@pytest.mark.libiio
def test_after_sigkill_the_waveform_stops_and_silence_does_the_rest(pluto_lab, script, cli):
    script.key_up(pluto_lab).kill()
    eventually(lambda: not pluto_lab.bench.transmitting())
    cli("silence", pluto_lab.bench.uris["a"])
    assert pluto_lab.bench.is_safe("a")


@pytest.mark.libiio
def test_a_refused_node_gives_the_reason_and_never_touches_its_radio(pluto_lab, script):
    node = pluto_lab.node("a")
    script.next(wire.Hello)
    script.send(wire.Refusal("not today"))
    assert "not today" in node.ends(2).said
    node = pluto_lab.node("b")
    while script.next(wire.Hello).name != "b":
        pass
    script.socket.send_multipart([script.route, b"airmean\x00\x09"])
    assert "protocol version 9" in node.ends(2).said
    assert pluto_lab.bench.calls == 0


def test_the_wait_for_a_controller_has_a_deadline(lab):
    with pytest.raises(airmean.RunError, match=r"no controller at .* in 0\.3 s"):
        airmean.node("a", controller=lab.address, radio=lab.bench.uris["a"], wait_s=0.3)


@pytest.mark.parametrize(
    "bad",
    [{"value": float("nan")}, {"max_power_mw": 0}, {"band_hz": (9e8, 8e8)}, {"wait_s": -1}],
)
def test_a_bad_setting_is_named(lab, bad):
    with pytest.raises(airmean.InputError, match="--" + next(iter(bad)).replace("_", "-")):
        airmean.node("a", controller=lab.address, radio=lab.bench.uris["a"], **bad)


def test_a_node_loads_no_solver_compiler_or_plotter():
    modules = "airmean.cli.app, airmean.api.node, airmean.station.service, airmean.files.radio_logs"
    program = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "zmq" in loaded
    assert not {"cvxpy", "numba", "matplotlib", "scipy"} & set(loaded)
