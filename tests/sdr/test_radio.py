"""The contract that every driver keeps: the software air's, the Pluto's and the example."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.errors import InputError
from airmean.sdr.drivers import open_radio
from airmean.sdr.radio import Identity, RadioError, RadioFault, RadioLimits, peak, require_distinct
from airmean.sdr.settings import SignalSettings
from tests.sdr.rig import CARRIER_HZ, SERVERS, SIGNAL, air, eventually, heard, opened, tone

EXAMPLE = f"{Path(__file__).parents[2] / 'examples' / 'folder_radio.py'}:FolderRadio"
EXAMPLE_NAMES = "a", "e"  # The example links these two by -50 dB.

HOLD_A_TONE = """
import sys, numpy as np
from airmean.sdr.drivers import open_radio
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


@pytest.fixture(params=[*SERVERS, pytest.param(None, id="example")])
def pair(request, tmp_path):
    """Two radios of each driver, with a link of -50 dB between them."""
    with ExitStack() as stack:
        if request.param is None:
            uris, driver = [str(tmp_path / name) for name in EXAMPLE_NAMES], EXAMPLE
        else:
            uris, driver = (
                stack.enter_context(request.param(air(ideal=True))).uris.values(),
                "pluto",
            )
        yield [
            stack.enter_context(closing(open_radio(uri, SIGNAL, CARRIER_HZ, driver)))
            for uri in uris
        ]


def top(radio):
    return radio.limits.tx_gain_db[1]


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


def test_a_radio_opens_silent_and_says_what_it_is(pair):
    assert heard(pair[1].receive(30)) is None
    assert pair[0].identity.source == ("loopback" if "air:" in pair[0].identity.uri else "virtual")
    assert pair[0].identity.serial != pair[1].identity.serial


@pytest.mark.parametrize(("below_db", "rx_gain_db"), [(0, 30), (20.5, 30), (10, 45)])
def test_a_tone_arrives_by_the_link_budget(pair, below_db, rx_gain_db):
    sender, listener = pair
    sender.send(tone(300e3), top(sender) - below_db)
    samples = listener.receive(rx_gain_db)
    sent_dbm = 10 * np.log10(sender.limits.full_scale_mw) - 6.02 - below_db
    assert len(samples) == SIGNAL.samples
    assert heard(samples).frequency_hz == pytest.approx(300e3, abs=5)
    heard_dbfs = 10 * np.log10(heard(samples).power)
    assert heard_dbfs == pytest.approx(sent_dbm - 50 + rx_gain_db, abs=0.03)


@pytest.mark.slow
def test_every_capture_is_of_the_latest_of_a_thousand_waveforms(pair):
    sender, listener = pair
    for step in range(1000):
        frequency_hz = 200e3 + step % 97 * 5e3
        sender.send(tone(frequency_hz, samples=400), top(sender))
        assert heard(listener.receive(30)).frequency_hz == pytest.approx(frequency_hz, abs=50)


@pytest.mark.parametrize("way", ["stop", "silence"])
def test_a_radio_stops_and_can_send_again(pair, way):
    sender, listener = pair
    for _ in range(2):
        sender.send(tone(300e3), top(sender))
        assert heard(listener.receive(30))
        getattr(sender, way)()
        assert heard(listener.receive(30)) is None


def test_a_radio_that_is_closed_is_silent(pair):
    sender, listener = pair
    sender.send(tone(300e3), top(sender))
    assert sender.close()
    assert heard(listener.receive(30)) is None


def test_an_overloaded_receiver_clips_at_full_scale(pair):
    sender, listener = pair
    sender.send(tone(300e3), top(sender))
    rails = listener.receive(70).view(float)
    assert (rails.min(), rails.max()) == pytest.approx((-1, 1), abs=1e-3)
    assert peak(rails.view(complex)) >= 1


def test_what_a_radio_cannot_do_is_refused(pair):
    sender, listener = pair
    with pytest.raises(ValueError, match=r"peaks at 1\.2"):
        sender.send(tone(300e3, 1.2), top(sender))
    for gain_db in top(sender) + 1, top(sender) - 0.1, -200:
        with pytest.raises(RadioError, match=r"takes a TX gain of .* in steps of"):
            sender.send(tone(300e3), gain_db)
    with pytest.raises(RadioError, match=r"RX gain of -?\d to 7\d dB, not 74"):
        sender.receive(74)
    assert heard(listener.receive(30)) is None


@pytest.mark.parametrize("action", ["refuse", "drop"])
def test_a_lost_capture_raises_and_the_next_is_right(bench, action):
    with opened(bench) as (sender, listener):
        sender.send(tone(300e3), 0)
        before = heard(listener.receive(30)).power
        bench.inject("1", Fault(action, on="capture"))
        with pytest.raises(RadioFault, match=listener.identity.uri):
            listener.receive(30)
        after = heard(persistently(lambda: listener.receive(30))).power
    assert after == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("action", ["refuse", "drop"])
def test_a_failed_send_raises_and_can_be_repeated(bench, action):
    with opened(bench) as (sender, listener):
        bench.inject("0", Fault(action, on="send"))
        with pytest.raises(RadioFault):
            sender.send(tone(300e3), 0)
        persistently(lambda: sender.send(tone(400e3), 0))
        assert heard(listener.receive(30)).frequency_hz == pytest.approx(400e3, abs=5)


def test_a_radio_that_hangs_is_named_and_then_recovers(bench):
    with opened(bench, SignalSettings(timeout_s=0.3)) as (_, listener):
        bench.inject("1", Fault("hang", on="capture"))
        with pytest.raises(RadioFault, match=listener.identity.uri):
            listener.receive(30)
        assert len(persistently(lambda: listener.receive(30))) == SIGNAL.samples


@pytest.mark.parametrize("ending", ["pass", "1 / 0", "raise KeyboardInterrupt", "kill"])
def test_a_process_that_ends_falls_silent(bench, ending):
    command = [sys.executable, "-c", HOLD_A_TONE, bench.uris["0"]]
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


@given(
    highest=st.floats(-20, 90),
    span=st.floats(0, 90),
    step=st.sampled_from([0.1, 0.25, 1, 3, 10]),
    wanted_db=st.floats(-150, 30),
)
def test_the_gain_chosen_is_the_lowest_legal_one_that_suffices(highest, span, step, wanted_db):
    limits = RadioLimits(2.0, (highest - span, highest), step, (0, 60))
    wanted_mw = 2 * 10 ** (wanted_db / 10)
    legal = [highest - k * step for k in range(int(span / step + 1e-6) + 1)]
    enough = [g for g in legal if g - highest >= wanted_db - 1e-6 * step] or [highest]
    gain_db = limits.tx_gain_for(wanted_mw)
    assert gain_db == pytest.approx(min(enough), abs=2e-5)
    assert highest - span <= gain_db <= highest


def test_limits_from_a_library_become_plain_numbers():
    limits = RadioLimits(np.float32(2), np.array([0, 89.75]), np.float64(0.25), [-0.5, 76.5])
    assert msgspec.json.decode(msgspec.json.encode(limits), type=RadioLimits) == limits
    assert limits.rx_gain_db == (0, 76)


@pytest.mark.parametrize(
    "bad",
    [
        *({"full_scale_mw": each} for each in (0, np.nan, "1")),
        *({"tx_gain_db": each} for each in ((0, -80), -80, (-np.inf, 0))),
        *({"rx_gain_db": each} for each in ((0.2, 0.8), (0, 500), None)),
        {"tx_step_db": -1},
        {"carrier_hz": (1e9,)},
    ],
)
def test_limits_that_make_no_sense_are_refused_by_name(bad):
    good = {"full_scale_mw": 1, "tx_gain_db": (-80, 0), "tx_step_db": 1, "rx_gain_db": (0, 60)}
    with pytest.raises(InputError, match=f"{next(iter(bad))} is "):
        RadioLimits(**good | bad)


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
            samples = listener.receive(30)
            assert peak(samples) < 1, "it clips: move the radios apart"
            assert heard(samples, 200e3), "no tone: move the radios closer"
            return heard(samples, 200e3)

        first = hear(430e3, 0.5, -12)
        for shift_hz in [20e3, -20e3, 0] * 20:
            found_hz = hear(430e3 + shift_hz, 0.5, -12).frequency_hz
            assert found_hz == pytest.approx(first.frequency_hz + shift_hz, abs=2e3), (
                "stale samples"
            )
        assert hear(430e3, 0.25, -12).power == pytest.approx(first.power / 4, rel=0.03)
        assert hear(430e3, 0.5, -22).power == pytest.approx(first.power / 10, rel=0.05)
        sender.silence()
        left = heard(listener.receive(30), 200e3)
        assert left is None or left.power < first.power / 100
