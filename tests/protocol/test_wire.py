import math
import os
import random
import time
from contextlib import suppress

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from airmean.core.choices import MAX_SIZE, MAX_STATE
from airmean.core.packed import Packed, pack_all
from airmean.protocol import wire
from airmean.sdr import commands
from airmean.sdr.radio import Identity, RadioLimits
from airmean.sdr.settings import SignalSettings, Waveform

RUN = "0123456789abcdef"
PLUTO = Identity("usb:1.4.5", "104473", "PlutoSDR", "v0.39", "hardware")
CALIBRATION = commands.Calibration(1, 3, 0, 20, -1500.0)
STATE = pack_all({"x": np.array([0.5]), "memory": np.eye(2)})
CONFIG = wire.NodeConfig(1, 3, 0, 300, 0, STATE["x"], (0.0, 40.0), 10.0)
STEPS, SLOT = (
    wire.RoundParameters(0.1, 0.01, (True, False, True)),
    commands.SlotAssignment(7, 1, (0, 2)),
)
TASKS = [
    wire.Open(Waveform(signal=SignalSettings(), carrier_hz=915e6, nodes=3), False),
    wire.Sound(commands.StopSending()),
    wire.Begin(CONFIG),
    wire.Brief(1, 1, CONFIG, CALIBRATION, 1.0, 0.6, {}, STATE),
    wire.Send(SLOT, STEPS, STATE["x"]),
    wire.Rest(7),
    wire.Listen(SLOT),
    wire.Conclude(7, STEPS, 2e4, CALIBRATION),
]
RESULTS = [
    wire.Opened(PLUTO, RadioLimits(1.25, (-80, 0), 0.25, (0, 60)), 1.0, None, 21.5, True),
    wire.Sounded(commands.PowerSpectrum((-80.0, -20.0))),
    wire.Done(),
    wire.Begun(STATE),
    wire.Sending(0.5),
    wire.Listened(None),
    wire.Concluded(Packed.of(np.array([[1e-6, 2e-6]])), STATE, {"accuracy": 0.9}),
    wire.Concluded(Packed.of(np.ones((1, 2))), STATE, {}, wire.Reading((21.5, 40.0), True, 2)),
    wire.Failed("clipping", "too loud"),
]
TO_NODE = [
    wire.Welcome(RUN),
    wire.Refusal("no"),
    wire.Heartbeat(RUN),
    wire.Stop(RUN, 3, None, True),
    *(wire.Request(RUN, 9, task) for task in TASKS),
]
TO_CONTROLLER = [
    wire.Hello("küche 北", RUN),
    wire.Heartbeat(RUN),
    wire.Goodbye(RUN),
    *(wire.Reply(RUN, 9, result) for result in RESULTS),
]
FRAMES = [wire.encode(message) for message in TO_NODE + TO_CONTROLLER]
HEADER = b"airmean\x00\x03"

scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text()
anything = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner))


def read_or_refuse(frame):
    """Any other exception fails the test, and so does a message that cannot be sent on."""
    for decode in wire.decode_to_node, wire.decode_to_controller:
        with suppress(wire.WireError):
            again = wire.encode(decode(frame))
            break
    else:
        return False
    assert wire.encode(decode(again)) == again
    return True


def test_every_message_arrives_as_sent():
    assert [wire.decode_to_node(wire.encode(each)) for each in TO_NODE] == TO_NODE
    assert [wire.decode_to_controller(wire.encode(each)) for each in TO_CONTROLLER] == TO_CONTROLLER


def test_the_bytes_of_version_3_are_fixed():
    frame = HEADER + b"\x82\xa4type\xa9Heartbeat\xa3run\xb0" + RUN.encode()
    assert wire.encode(wire.Heartbeat(RUN)) == frame


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_arrive_exactly(numbers):
    reply = wire.Reply(RUN, 1, wire.Begun(pack_all({"x": np.array(numbers)})))
    assert (
        wire.decode_to_controller(wire.encode(reply)).result.state["x"].array().tolist() == numbers
    )


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_a_number_that_would_poison_a_run_is_refused(number):
    frame = wire.encode(wire.Reply(RUN, 1, wire.Begun(STATE)))
    with pytest.raises(wire.WireError):
        wire.decode_to_controller(frame.replace(STATE["x"].data, np.float64(number).tobytes()))
    with pytest.raises(wire.WireError):
        conclude = wire.Conclude(1, STEPS, number, CALIBRATION)
        wire.decode_to_node(wire.encode(wire.Request(RUN, 1, conclude)))


def test_the_largest_brief_fits_in_a_frame():
    config = replace(CONFIG, value=Packed.of(np.zeros(MAX_SIZE)), range=((0.1,) * MAX_SIZE,) * 2)
    tables, state = (pack_all({"x": np.zeros(n)}) for n in (wire.MAX_TABLE_NUMBERS, MAX_STATE))
    request = wire.Request(RUN, 1, wire.Brief(1, 1, config, CALIBRATION, 1.0, 0.6, tables, state))
    assert wire.decode_to_node(wire.encode(request)) == request


def test_a_node_cannot_give_orders_and_a_run_id_cannot_be_a_path():
    with pytest.raises(wire.WireError):
        wire.decode_to_controller(wire.encode(wire.Stop(RUN, 0, None)))
    with pytest.raises(wire.WireError):
        wire.decode_to_node(wire.encode(wire.Welcome("../../0123456789")))


def test_another_version_is_named_whatever_follows():
    with pytest.raises(wire.VersionError, match="version 258, and this side 3"):
        wire.decode_to_node(b"airmean\x01\x02 anything")


def test_size_and_depth_are_bounded():
    with pytest.raises(wire.OversizedError):
        wire.decode_to_node(FRAMES[0] + bytes(wire.MAX_BYTES))
    assert not read_or_refuse(HEADER + b"\x81\xa1x" + b"\x91" * 500_000)
    assert not read_or_refuse(HEADER + b"\xdf\xff\xff\xff\xff")


@given(st.binary() | st.binary().map(HEADER.__add__))
def test_random_bytes_are_no_message(frame):
    assert not read_or_refuse(frame)


@given(st.sampled_from(FRAMES), st.data())
def test_a_truncated_message_is_refused(frame, data):
    assert not read_or_refuse(frame[: data.draw(st.integers(0, len(frame) - 1))])


@given(st.sampled_from(FRAMES), anything, st.data())
def test_any_content_in_any_field_is_read_or_refused(frame, content, data):
    node = tree = msgspec.msgpack.decode(frame[len(HEADER) :])
    while isinstance(node[key := data.draw(st.sampled_from(list(node)))], dict):
        node = node[key]
    unchanged, node[key] = node[key] == content, content
    assert read_or_refuse(HEADER + msgspec.msgpack.encode(tree)) or not unchanged


def test_timed_fuzzing_finds_no_traceback():
    """Set AIRMEAN_FUZZ_S for a longer run."""
    rng, outcomes = random.Random(0), []
    deadline = time.monotonic() + float(os.environ.get("AIRMEAN_FUZZ_S", "1"))
    while time.monotonic() < deadline or len(outcomes) < 2000:
        frame = bytearray(rng.choice(FRAMES))
        for _ in range(rng.randint(1, 4)):
            at, donor = rng.randrange(len(HEADER), len(frame) + 1), rng.choice(FRAMES)
            piece = rng.choice([b"", rng.randbytes(1), donor[rng.randrange(len(donor)) :][:12]])
            frame[at : at + rng.choice([0, 1, len(piece)])] = piece
        outcomes.append(read_or_refuse(bytes(frame)))
    assert set(outcomes) == {True, False}
