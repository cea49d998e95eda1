"""The contract that every Radio keeps."""

import os
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.radio import Identity, RadioError, RadioFault, require_distinct
from airmean.sdr.settings import SignalSettings
from airmean.station.station import open_radio
from tests.sdr.rig import CARRIER_HZ, SERVERS, SIGNAL, air, eventually, heard, opened, tone

HOLD_PER_TONE = """
import sys, numpy as np
from airmean.station.station import open_radio
from airmean.sdr.settings import SignalSettings
radio = open_radio(sys.argv[1], SignalSettings(timeout_s=30), 915e6)
radio.send(np.full(64, 0.5 + 0j), -10)
print(flush=True)
exec(input())
"""


@pytest.fixture(params=SERVERS)
def bench(request):
    with request.param(air(ideal=True)) as served:
        yield served


@pytest.fixture
def pair(bench):
    with opened(bench) as (sender, listener):
        listener.set_rx_gain(30)
        yield sender, listener


def persistently(call):
    """Repeat a call as a node would: the radio may still be releasing the last connection."""
    outcome = []

    def succeeds():
        try:
            outcome.append(call())
        except RadioFault:
            return False
        return True

    eventually(succeeds)
    return outcome[0]


def test_a_radio_opens_silent_and_says_what_it_is(bench, pair):
    assert bench.transmitting() == []
    assert heard(pair[1].capture()) is None
    assert pair[0].identity.source == ("virtual" if isinstance(bench, PlutoServer) else "loopback")
    assert pair[0].identity.serial != pair[1].identity.serial


@pytest.mark.parametrize(("tx_gain_db", "rx_gain_db"), [(0, 30), (-20.25, 30), (-10, 45)])
def test_a_tone_arrives_by_the_link_budget(pair, tx_gain_db, rx_gain_db):
    sender, listener = pair
    listener.set_rx_gain(rx_gain_db)
    sender.send(tone(300e3), tx_gain_db)
    counts = listener.capture()
    expected_dbfs = 0.97 - 6.02 + tx_gain_db - 50 + rx_gain_db
    assert len(counts) == SIGNAL.samples
    assert heard(counts).frequency_hz == pytest.approx(300e3, abs=5)
    assert 10 * np.log10(heard(counts).power / 2047**2) == pytest.approx(expected_dbfs, abs=0.03)


def test_every_capture_is_of_the_latest_of_a_thousand_waveforms(pair):
    sender, listener = pair
    for step in range(1000):
        frequency_hz = 200e3 + step % 97 * 5e3
        sender.send(tone(frequency_hz, samples=400), 0)
        assert heard(listener.capture()).frequency_hz == pytest.approx(frequency_hz, abs=50)


@pytest.mark.parametrize("way", ["stop", "silence"])
def test_a_radio_stops_and_can_send_again(pair, way):
    sender, listener = pair
    for _ in range(2):
        sender.send(tone(300e3), 0)
        assert heard(listener.capture())
        getattr(sender, way)()
        assert heard(listener.capture()) is None


def test_an_overloaded_receiver_clips_at_twelve_bits(pair):
    sender, listener = pair
    listener.set_rx_gain(70)
    sender.send(tone(300e3), 0)
    counts = listener.capture()
    assert (counts.real.min(), counts.real.max()) == (-2048, 2047)
    assert levels.peak_share(counts) >= 1


def test_what_a_radio_cannot_do_is_refused(bench, pair):
    with pytest.raises(ValueError, match=r"peaks at 1\.2"):
        pair[0].send(tone(300e3, 1.2), 0)
    with pytest.raises(RadioError, match="-1 to 73 dB, not 74"):
        pair[0].capture(74)
    assert bench.transmitting() == []


@pytest.mark.parametrize("action", ["refuse", "drop"])
def test_a_lost_capture_raises_and_the_next_is_right(bench, pair, action):
    sender, listener = pair
    sender.send(tone(300e3), 0)
    before = heard(listener.capture()).power
    bench.inject("1", Fault(action, on="capture"))
    with pytest.raises(RadioFault, match=listener.identity.uri):
        listener.capture()
    assert heard(persistently(listener.capture)).power == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("action", ["refuse", "drop"])
def test_a_failed_send_raises_and_can_be_repeated(bench, pair, action):
    sender, listener = pair
    bench.inject("0", Fault(action, on="send"))
    with pytest.raises(RadioFault):
        sender.send(tone(300e3), 0)
    persistently(lambda: sender.send(tone(400e3), 0))
    assert heard(listener.capture()).frequency_hz == pytest.approx(400e3, abs=5)


def test_a_radio_that_hangs_is_named_and_then_recovers(bench):
    with opened(bench, SignalSettings(timeout_s=0.3)) as (_, listener):
        bench.inject("1", Fault("hang", on="capture"))
        with pytest.raises(RadioFault, match=listener.identity.uri):
            listener.capture()
        assert len(persistently(listener.capture)) == SIGNAL.samples


@pytest.mark.parametrize("ending", ["pass", "1 / 0", "raise KeyboardInterrupt", "kill"])
def test_a_process_that_ends_falls_silent(bench, ending):
    command = [sys.executable, "-c", HOLD_PER_TONE, bench.uris["0"]]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        process.stdout.readline()
        assert bench.transmitting() == ["0"]
        if ending == "kill":
            process.kill()
        process.communicate(None if ending == "kill" else ending + "\n")
    eventually(lambda: not bench.transmitting())
    if isinstance(bench, PlutoServer):
        assert bench.is_safe("0") == (ending != "kill")
        with closing(open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ)):
            assert bench.is_safe("0")


def test_one_serial_under_two_names_is_refused():
    def radio(uri, serial):
        return Identity(uri, serial, "Pluto", "v0.32", "hardware")

    require_distinct({"a": radio("usb:1.2.5", ""), "b": radio("usb:1.3.5", "")})
    with pytest.raises(InputError, match=r"nodes a \(usb:1.2.5\) and c \(usb:1.4.5\).*serial 17"):
        require_distinct(
            {
                "a": radio("usb:1.2.5", "17"),
                "b": radio("usb:1.3.5", "18"),
                "c": radio("usb:1.4.5", "17"),
            }
        )


@pytest.mark.hardware
@pytest.mark.libiio
@pytest.mark.parametrize("sender_first", [True, False])
def test_two_radios_of_your_own_hear_each_other_freshly_and_linearly(sender_first):
    """The checks that only real radios can settle. It transmits, at under 0.1 mW."""
    uris = os.environ.get("AIRMEAN_TEST_RADIOS", "").split(",")
    if len(uris) != 2 or "AIRMEAN_TEST_CARRIER_HZ" not in os.environ:
        pytest.skip("set AIRMEAN_TEST_RADIOS=URI,URI and AIRMEAN_TEST_CARRIER_HZ to transmit")
    carrier_hz = float(os.environ["AIRMEAN_TEST_CARRIER_HZ"])
    with (
        closing(open_radio(uris[not sender_first], SIGNAL, carrier_hz)) as sender,
        closing(open_radio(uris[sender_first], SIGNAL, carrier_hz)) as listener,
    ):

        def hear(frequency_hz, amplitude, gain_db):
            sender.send(tone(frequency_hz, amplitude), gain_db)
            counts = listener.capture()
            assert levels.peak_share(counts) < 1, "it clips: move the radios apart"
            assert heard(counts, 200e3), "no tone: move the radios closer"
            return heard(counts, 200e3)

        listener.set_rx_gain(30)
        first = hear(430e3, 0.5, -12)
        for shift_hz in [20e3, -20e3, 0] * 20:
            found_hz = hear(430e3 + shift_hz, 0.5, -12).frequency_hz
            assert found_hz == pytest.approx(first.frequency_hz + shift_hz, abs=2e3), (
                "stale samples"
            )
        assert hear(430e3, 0.25, -12).power == pytest.approx(first.power / 4, rel=0.03)
        assert hear(430e3, 0.5, -22).power == pytest.approx(first.power / 10, rel=0.05)
        sender.silence()
        left = heard(listener.capture(), 200e3)
        assert left is None or left.power < first.power / 100
