"""Whatever a sensor does, its node has a good reading at once."""

import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import airmean
from airmean.protocol.wire import Reading
from airmean.station.sensor import Sensor, as_numbers
from tests.sdr.rig import eventually

RANGE = airmean.ValueRange(15, 30)


@pytest.fixture
def piped(monkeypatch):
    """Give a sensor on stdin, and the unbuffered file that feeds it."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", buffering=0) as feed:
        monkeypatch.setattr("sys.stdin", stdin)
        with Sensor() as sensor:
            yield sensor, feed
            feed.close()
            eventually(lambda: "airmean sensor" not in [t.name for t in threading.enumerate()])


@given(
    st.lists(st.floats(-1e299, 1e299), min_size=1, max_size=5),
    st.sampled_from([" ", ",", ", ", "\t", ";"]),
    st.sampled_from(["{}", "[{}]", " {}\r", "\ufeff{}"]),
)
def test_a_line_is_read_exactly_in_any_usual_spelling(numbers, separator, frame):
    assert as_numbers(frame.format(separator.join(map(repr, numbers)))).tolist() == numbers


@pytest.mark.parametrize(
    "bad", ["", "t=21", "21 C", "1,,2", "nan", "-inf", "1e999", b"\xff", [], [[1]], {}, 1j, 10**400]
)
def test_anything_else_is_no_reading(bad):
    assert as_numbers(bad) is None


def test_bad_lines_are_named_and_the_last_good_reading_stays(piped, caplog):
    sensor, feed = piped
    feed.write(b"temperature\n\n21.5\n")
    sensor.await_first(60)
    sensor.hold_to(RANGE, np.array([21.5]))
    feed.write(b"22\n85\n1 2\n\xff\n2")  # The last line has yet to be finished.
    eventually(lambda: sensor.read().rejected == 4)
    assert sensor.read() == Reading(22.0, False, 4)
    assert "line 1 has 'temperature'" in caplog.text
    assert "line 5 has a reading that is outside --range 15 30, at 85" in caplog.text
    assert "2 numbers, and the run's values have 1" in caplog.text
    feed.write(b"3"), feed.close()
    eventually(lambda: sensor.read() == Reading(23.0, True, 4))
    assert "stdin has ended" in caplog.text


def test_stdin_that_ends_without_a_reading_is_bad_input(piped):
    sensor, feed = piped
    feed.close()
    with pytest.raises(airmean.InputError, match="ended before a reading"):
        sensor.await_first(60)


@pytest.mark.parametrize("first", ["85 20", "0"])  # The second is the end of a line.
def test_a_first_reading_that_does_not_fit_gives_way_to_the_runs_own(first):
    (sensor := Sensor()).offer(first, "it has")
    sensor.hold_to(RANGE, np.array([25.0, 20.0]))
    assert sensor.read() == Reading((25.0, 20.0), False, 1)
    sensor.offer("26 21", "it has")
    assert sensor.read().value == (26, 21)


def test_a_flood_of_bad_readings_does_not_flood_the_log(caplog):
    sensor = Sensor()
    for _ in range(1000):
        sensor.offer("error", "it has")
    assert len(caplog.records) == 12 and "1000 bad readings" in caplog.text


@pytest.mark.parametrize(("interval_s", "quiet_after_s"), [(0.1, 5), (60, 180)])
def test_a_sensor_is_quiet_by_its_own_pace(monkeypatch, interval_s, quiet_after_s):
    now, sensor = 0.0, Sensor()
    monkeypatch.setattr("airmean.station.sensor.time.monotonic", lambda: now)
    for _ in range(3):
        now += interval_s
        sensor.offer(20, "it has")
    now += 0.99 * quiet_after_s
    assert not sensor.read().quiet
    now += 0.02 * quiet_after_s
    assert sensor.read() == Reading(20.0, True)
    sensor.offer(21, "it has")
    assert sensor.read() == Reading(21.0, False)


def test_a_function_that_raises_or_blocks_stops_nothing(caplog):
    blocked, release = threading.Event(), threading.Event()

    def block():
        blocked.set(), release.wait()
        return 24

    calls = [lambda: None, lambda: 20, lambda: 1 / 0, block]
    with Sensor(lambda: calls.pop(0)() if calls else None) as sensor:
        sensor.await_first(60)
        eventually(lambda: sensor.read() and blocked.is_set())
        assert sensor.read() == Reading(20.0, False, 1) and "ZeroDivisionError" in caplog.text
        release.set()
        eventually(lambda: sensor.read().value == 24)
