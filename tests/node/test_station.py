"""A node's own rules, whatever a controller asks of it."""

from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from airmean.model import orders
from airmean.model.signal import SignalSettings
from airmean.node.station import Station
from airmean.protocol import wire
from airmean.protocol.station_settings import StationSettings

OPEN = wire.Open(SignalSettings(timeout_s=30), 915e6, False)
BRIEF = wire.Brief(1, orders.Calibration(0, 3, 0, 20, 0.0), 1.0, 1.0, 0.0, 1.0, 0.5, None, (0, 40))


@pytest.fixture
def station(lab):
    with ExitStack() as stack:

        def make(**limits):
            settings = StationSettings(name="a", uri=lab.bench.uris["a"], iq_folder="", **limits)
            made = stack.enter_context(closing(Station(settings)))
            made.do = lambda *tasks: [made.perform(wire.Request("0" * 16, 0, t)) for t in tasks][-1]
            return made

        yield make


def play(number, zeta):
    return wire.Listen(number, 0), wire.Listen(number, 1), wire.Conclude(number, zeta, 0.0)


def test_an_update_applies_only_when_the_next_round_starts(station):
    node = station()
    proposed = node.do(OPEN, BRIEF, *play(1, 1e9)).state
    assert proposed != 0.5
    assert node.value_after(0) == 30.0
    assert node.do(*play(2, 0.0)).state == proposed


def test_a_void_round_leaves_no_trace(station):
    node = station()
    node.do(OPEN, BRIEF, *play(1, 1e9))
    assert node.do(OPEN, BRIEF, *play(1, 0.0)).state == 0.5


@pytest.mark.parametrize(
    "tasks",
    [
        [wire.Send(1, 0)],
        [OPEN, wire.Send(1, 0)],
        [OPEN, BRIEF, wire.Send(2, 0)],
        [OPEN, BRIEF, OPEN, wire.Send(1, 0)],
        [OPEN, BRIEF, wire.Listen(1, 0), wire.Conclude(1, 0.1, 0.0)],
    ],
)
def test_a_node_out_of_step_fails_and_sends_nothing(station, lab, tasks):
    assert station().do(*tasks).kind == "fault"
    assert lab.bench.transmitting() == []


@pytest.mark.parametrize(
    "tasks",
    [
        [BRIEF, wire.Send(1, 0)],
        [wire.Sound(orders.SendPair(0.2, 0.0))],
        [wire.Sound(orders.SendProbe(0.2))],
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
        result = node.do(replace(OPEN, carrier_hz=carrier_hz))
        assert result.kind == "refused" and "902 to 928 MHz" in result.text
    assert lab.bench.calls == 0
    assert isinstance(node.do(OPEN), wire.Opened)
