"""A node's own rules, whatever a controller asks of it."""

import threading
from contextlib import ExitStack, closing

import numpy as np
import pytest
from msgspec.structs import replace

import airmean
from airmean.core.packed import Packed, pack_all
from airmean.protocol import wire
from airmean.protocol.wire import StationSettings
from airmean.rules.mean import Mean
from airmean.sdr import commands
from airmean.sdr.settings import SignalSettings, Waveform
from airmean.station.sensor import Sensor
from airmean.station.station import Station

WAVEFORM = Waveform(signal=SignalSettings(timeout_s=30), carrier_hz=915e6, nodes=3)
OPEN, CALIBRATION = wire.Open(WAVEFORM, False), commands.Calibration(0, 3, 0, 20, 0.0)
STATE = pack_all({"x": np.array([0.5])})
CONFIG = wire.NodeConfig(0, 3, 0, 9, 0, STATE["x"], (0, 40), 10.0)
BRIEF = wire.Brief(1, 1, CONFIG, CALIBRATION, 0.4, 1.0, {}, STATE)


@pytest.fixture
def station(lab):
    with ExitStack() as stack:

        def make(rule=None, *, driver="pluto", on_estimate=None, sensor=None, **limits):
            settings = StationSettings(name="a", uri=lab.bench.uris["a"], iq_folder="", **limits)
            more = {"driver": driver, "on_estimate": on_estimate, "sensor": sensor}
            made = stack.enter_context(closing(Station(settings, rule or Mean(), **more)))
            made.do = lambda *tasks: [made.perform(wire.Request("0" * 16, 0, t)) for t in tasks][-1]
            return made

        yield make


def send(number):
    return wire.Send(
        commands.SlotAssignment(number, 0, (0,)),
        wire.RoundParameters(0.1, 0.0, (True, False, False)),
    )


def play(number, zeta):
    listen = [wire.Listen(commands.SlotAssignment(number, slot, (1, 2))) for slot in (0, 1)]
    steps = wire.RoundParameters(zeta, 0.0, (False, True, True))
    return *listen, wire.Conclude(number, steps, 1.0, CALIBRATION)


def test_an_update_applies_only_when_the_next_round_starts(station):
    node = station()
    proposed = node.do(OPEN, BRIEF, *play(1, 1e9)).state
    assert proposed != STATE
    assert node.estimate == (0, 30.0)
    assert node.do(*play(2, 0.0)).state == proposed


@pytest.mark.parametrize("part", ["folded_tones", "energies.measure"])
def test_working_ahead_calls_no_radio_and_hides_no_failure(station, lab, monkeypatch, part):
    def fail(*_, **__):
        raise MemoryError

    first, second = play(1, 0.0)[:2]
    if part == "folded_tones":
        first, second = send(1), replace(send(1), assignment=commands.SlotAssignment(1, 1, (0,)))
    node = station()
    assert not isinstance(node.do(OPEN, BRIEF, first), wire.Failed)
    monkeypatch.setattr(f"airmean.sdr.transceiver.{part}", fail)
    calls = lab.bench.calls
    node.work_ahead()
    assert lab.bench.calls == calls
    assert node.do(second) == wire.Failed("fatal", "MemoryError()")


def test_an_estimate_is_handed_on_once_and_only_when_its_round_is_committed(station):
    seen = []
    node = station(on_estimate=lambda estimate: seen.append(estimate.round))
    node.do(OPEN, BRIEF, *play(1, 0.0), OPEN, BRIEF, *play(1, 0.0))
    assert seen == []
    node.do(*play(2, 0.0), OPEN, replace(BRIEF, round=3), OPEN, replace(BRIEF, round=3))
    assert seen == [1, 2]
    node.do(*play(3, 0.0), OPEN, BRIEF)  # A set goes on to its next run, after this one failed.
    node.do(OPEN, replace(BRIEF, round=9), *play(9, 0.0), OPEN, BRIEF)  # And after it finished.
    assert seen == [1, 2, 9]


def test_a_rule_sees_one_reading_throughout_a_round(station):
    class Echo(Mean):
        def update(self, state, heard, node):
            return {"x": node.value}

    (sensor := Sensor()).offer(10, "it has")
    for node, reading in (station(Echo(), sensor=sensor), None), (station(Echo()), [-0.5]):
        threading.Thread(target=node.rule_thread.serve, daemon=True).start()
        node.do(OPEN, BRIEF, replace(send(1), reading=reading and Packed.of(np.array(reading))))
        sensor.offer(35, "it has")
        concluded = node.do(wire.Rest(1), *play(1, 0.0))
        node.rule_thread.close()
        assert concluded.state["x"].array() == [-0.5]
        assert concluded.reading == (None if reading else wire.Reading(10.0))


def test_a_void_round_leaves_no_trace(station):
    node = station()
    node.do(OPEN, BRIEF, *play(1, 1e9))
    assert node.do(OPEN, BRIEF, *play(1, 0.0)).state == STATE


@pytest.mark.parametrize(
    "tasks",
    [
        [send(1)],
        [OPEN, send(1)],
        [OPEN, BRIEF, send(2)],
        [OPEN, BRIEF, OPEN, send(1)],
        [OPEN, BRIEF, *play(1, 0.1)[1:]],
    ],
)
def test_a_node_out_of_step_fails_and_sends_nothing(station, lab, tasks):
    assert station().do(*tasks).kind == "fault"
    assert lab.bench.transmitting() == []


@pytest.mark.parametrize(
    "tasks",
    [
        [BRIEF, send(1)],
        [wire.Sound(commands.SendTest(CALIBRATION, send(1).assignment, 0.2))],
        [wire.Sound(commands.SendProbe(0.2))],
    ],
)
def test_its_own_power_limit_overrides_the_controller(station, lab, tasks):
    result = station(max_power_mw=0.1).do(OPEN, *tasks)
    assert result.kind == "fatal" and "limit is 0.1 mW" in result.text
    assert lab.bench.transmitting() == []
    assert not isinstance(station(max_power_mw=1.0).do(OPEN, *tasks), wire.Failed)
    assert lab.bench.transmitting() == ["a"]


def test_its_own_band_overrides_the_controller(station, lab):
    node = station(band_hz=(902e6, 928e6))
    for carrier_hz in 2.45e9, 927.9e6:  # The second is inside, but its subcarriers are not.
        result = node.do(replace(OPEN, waveform=replace(WAVEFORM, carrier_hz=carrier_hz)))
        assert result.kind == "refused" and "902 to 928 MHz" in result.text
    assert lab.bench.calls == 0
    assert isinstance(node.do(OPEN), wire.Opened)


@pytest.mark.parametrize(
    "limits",
    [
        airmean.RadioLimits(100, (0, 89), 1, (0, 76)),
        airmean.RadioLimits(100, (0, 12), 6, (0, 76)),
        airmean.RadioLimits(0.5, (-40, 0), 0.5, (0, 30)),
    ],
)
def test_its_own_limits_hold_for_any_driver(station, limits):
    sent_mw = []

    class Meter(airmean.Radio):
        def __init__(self, uri, *, carrier_hz, sample_rate_hz):
            self.limits = limits
            sent_mw.append(0.0)

        def send(self, waveform, gain_db):
            full_scale_mw = limits.full_scale_mw * 10 ** ((gain_db - limits.tx_gain_db[1]) / 10)
            sent_mw.append(full_scale_mw * np.mean(abs(waveform) ** 2))

        capture = stop = close = lambda *_: None

    node = station(driver=Meter, max_power_mw=0.05, band_hz=(902e6, 928e6))
    assert node.do(replace(OPEN, waveform=replace(WAVEFORM, carrier_hz=2.45e9))).kind == "refused"
    assert sent_mw == []
    assert node.do(OPEN, replace(BRIEF, alpha_mw=0.06), send(1)).kind == "fatal"
    assert max(sent_mw) == 0
    node.do(OPEN, replace(BRIEF, alpha_mw=0.05), send(1))
    assert 0.025 < max(sent_mw) <= 0.05 * 1.001
