"""Drivers that raise, hang or return nonsense are named and closed, and a new one is opened."""

import threading
from contextlib import closing

import numpy as np
import pytest

from airmean import InputError, Radio, RadioLimits
from airmean.sdr import guard
from airmean.sdr.drivers import check_radios, open_radio, silence_radio
from airmean.sdr.radio import RadioError, RadioFault
from airmean.sdr.settings import SignalSettings
from tests.sdr.rig import SIGNAL, eventually, tone

HASTY = SignalSettings(timeout_s=0.3)


def noise(samples):
    return np.random.default_rng().normal(0, 1e-3, 2 * samples).view(complex)


@pytest.fixture
def driver():
    """A driver with no optional methods. ``once[method]`` runs in that method's next call."""

    class Scripted(Radio):
        limits = RadioLimits(4.0, (0, 60), 3.0, (10, 40))
        calls, threads, once, on_air = [], set(), {}, False

        def __init__(self, uri, *, carrier_hz, sample_rate_hz):
            self.note("open")

        def note(self, method, *arguments):
            self.calls.append(method)
            self.threads.add(threading.current_thread())
            return self.once.pop(method)(*arguments) if method in self.once else self

        def send(self, waveform, gain_db):
            self.note("send")
            Scripted.on_air = True

        def stop(self):
            self.note("stop")
            Scripted.on_air = False

        def capture(self, samples, gain_db):
            given = self.note("capture", samples)
            return noise(samples) if given is self else given

        def close(self):
            self.note("close")
            Scripted.on_air = False

    return Scripted


@pytest.fixture
def release():
    event = threading.Event()
    yield event
    event.set()


def opened(driver, signal=SIGNAL):
    return closing(open_radio("serial=31A, any", signal, 915e6, driver))


def test_a_driver_is_called_on_one_thread_and_counts_as_hardware(driver):
    with opened(driver) as radio:
        radio.send(tone(300e3), 57)
        radio.receive(10)
    assert driver.calls == ["open", "send", "capture", "stop", "close"]
    assert len(driver.threads) == 1
    assert (radio.identity.source, radio.identity.model) == ("hardware", "Scripted")


@pytest.mark.parametrize("error", [OSError("unplugged"), SystemExit(3), KeyboardInterrupt()])
def test_a_driver_that_raises_is_named_with_its_line_and_closed(driver, error):
    def fail(_):
        raise error

    with opened(driver) as radio:
        radio.send(tone(300e3), 60)
        driver.once["capture"] = fail
        words = rf"serial=31A, any: Scripted.capture raised {type(error).__name__} .*\.py, line \d+"
        with pytest.raises(RadioFault, match=words):
            radio.receive(20)
        assert not driver.on_air
        radio.receive(20)
        assert driver.calls[2:] == ["capture", "close", "open", "capture"]


@pytest.mark.parametrize(
    ("capture", "words"),
    [
        (lambda n: None, "None in place of 4,608 samples"),
        (lambda n: "samples", "'samples' in place of"),
        (lambda n: [[1j], []], "in place of"),
        (lambda n: noise(n - 1), r"shape \(4607,\)"),
        (lambda n: noise(n)[None], r"shape \(1, 4608\)"),
        (lambda n: noise(n).real, "not complex"),
        (lambda n: np.append(noise(n - 1), np.nan), "NaN or infinite"),
        (lambda n: np.append(noise(n - 1), complex(0, np.inf)), "NaN or infinite"),
        (lambda n: np.rint(noise(n) * 1e5), "though full scale is 1"),
        (lambda n: np.zeros(n, complex), "without even noise"),
    ],
)
def test_nonsense_is_never_taken_for_samples(driver, capture, words):
    with opened(driver) as radio:
        driver.once["capture"] = capture
        with pytest.raises(RadioFault, match=f"Scripted.capture returned .*{words}"):
            radio.receive(20)
        assert driver.calls[-1] == "close"


def test_a_buffer_may_be_filled_again_but_not_given_again(driver):
    buffer = noise(SIGNAL.samples + SIGNAL.settle_samples).astype(np.complex64)
    driver.capture = lambda *_: buffer
    with opened(driver) as radio:
        first = radio.receive(20)
        buffer *= -1
        assert np.array_equal(radio.receive(20), -first)
        with pytest.raises(RadioFault, match="the same samples twice"):
            radio.receive(20)


def test_a_call_that_hangs_is_named_and_the_radio_closed_around_it(driver, release):
    with opened(driver, HASTY) as radio:
        radio.send(tone(300e3), 60)
        driver.once["capture"] = lambda _: release.wait()
        with pytest.raises(RadioFault, match=r"capture did not return in 0.45 s at .*line \d+"):
            radio.receive(20)
        assert not driver.on_air
        assert len(radio.receive(20)) == SIGNAL.samples


def test_a_send_that_returns_after_it_was_given_up_is_silenced_too(driver, release):
    with opened(driver, HASTY) as radio:
        driver.once["send"] = release.wait
        with pytest.raises(RadioFault, match="send did not return"):
            radio.send(tone(300e3), 60)
    release.set()
    eventually(lambda: driver.calls.count("close") == 2 and not driver.on_air)


def test_an_opening_that_hangs_is_named_and_closed_when_it_ends(driver, release, monkeypatch):
    monkeypatch.setattr(guard, "OPEN_S", 0.0)
    driver.once["open"] = release.wait
    with pytest.raises(RadioFault, match="__init__ did not return"):
        opened(driver, HASTY)
    release.set()
    eventually(lambda: driver.calls == ["open", "close"])


def test_another_thread_can_close_a_radio_whose_call_hangs(driver, release):
    with opened(driver) as radio:
        radio.send(tone(300e3), 60)
        driver.once["capture"] = lambda _: release.wait() and noise(4608)
        threading.Thread(target=radio.receive, args=[20]).start()
        eventually(lambda: "capture" in driver.calls)
        assert radio.close()
        assert not driver.on_air


def test_a_radio_that_cannot_be_closed_is_reported(driver, release, caplog):
    driver.stop = driver.close = lambda _: release.wait()
    with opened(driver, HASTY) as radio:
        radio.send(tone(300e3), 60)
        assert not radio.close()
    assert caplog.text.count("It may still be sending") == 1


def test_another_radio_at_the_same_address_is_refused(driver):
    driver.serial = "17"
    with opened(driver) as radio:
        driver.serial, driver.once["capture"] = "18", lambda _: None
        with pytest.raises(RadioFault):
            radio.receive(20)
        with pytest.raises(RadioError, match="was the radio 17 and is now 18"):
            radio.receive(20)


def test_silencing_opens_stops_and_closes(driver):
    driver.on_air = True
    silence_radio("any", driver)
    assert (driver.calls, driver.on_air) == (["open", "stop", "close"], False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"limits": (1, 2)}, r"has limits = \(1, 2\); give it"),
        ({"limits": None}, "has limits = None"),
        ({"__init__": lambda self, uri: None}, "give it __init__"),
        ({"limits": RadioLimits(1, (0, 1), 1, (0, 1), (2e9, 3e9))}, "takes 2,000,000,000 to"),
    ],
)
def test_a_driver_that_cannot_work_is_refused_with_the_remedy(driver, change, words):
    with pytest.raises(InputError, match=words):
        opened(type("Broken", (driver,), change))
    assert driver.calls in ([], ["open", "close"])


def test_one_uri_twice_is_refused_under_any_driver(driver):
    with pytest.raises(InputError, match="nodes a and c both use x=1"):
        check_radios({"a": "x=1", "b": "x=2", "c": "x=1"}, driver)
