"""Ways of real Plutos that the sources show, which the stand-in has and the driver must survive."""

import errno
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

import airmean
from airmean.emulator.pluto.attributes import Attribute, stored
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.sdr.drivers import open_radio
from airmean.sdr.pluto.context import load_libraries
from airmean.sdr.radio import RadioError
from airmean.sdr.settings import SignalSettings
from airmean.sdr.uri import check_uri
from tests.sdr.rig import CARRIER_HZ, SIGNAL, air, heard, opened, tone

pytestmark = pytest.mark.libiio


@contextmanager
def watched(model="pluto"):
    """Serve two Plutos, and give the log of all that they emit."""
    log = []
    with PlutoServer(air(ideal=True), model=model, on_emission=log.append) as bench:
        yield bench, log


def other_program(uri):
    return load_libraries()[0].Pluto(uri)


def emitted(log, kind=None):
    """Give what programs made the radios emit, without what power-on did."""
    ours = [each for each in log if each.cause == "client" and each.kind != "nothing"]
    return [each for each in ours if kind in (None, each.kind)]


def outside(log, rate_hz=SIGNAL.sample_rate_hz):
    low_hz, high_hz = CARRIER_HZ - rate_hz / 2, CARRIER_HZ + rate_hz / 2
    return [each for each in emitted(log) if each.low_hz < low_hz or each.high_hz > high_hz]


def assert_links(sender, listener):
    sender.send(tone(300e3), 0)
    assert heard(listener.receive(30)).frequency_hz == pytest.approx(300e3, abs=5)
    sender.stop()
    assert heard(listener.receive(30)) is None


@pytest.mark.parametrize("rate_hz", [2_000_000, 5_000_000, 20_000_000, 30_000_000])
def test_opening_sends_one_burst_and_nothing_outside_the_band(rate_hz):
    signal = SignalSettings(sample_rate_hz=rate_hz, samples=2**16, timeout_s=30)
    with watched() as (bench, log):
        with closing(open_radio(bench.uris["0"], signal, CARRIER_HZ)) as radio:
            radio.send(tone(0.25 * rate_hz, rate_hz=rate_hz), -3)
        assert outside(log, rate_hz) == []
        assert len(emitted(log, "calibration")) == 1
        assert log[-1].kind == "nothing"
        assert bench.plutos[0].device("ad9361-phy").find(["calib_mode"]).read() == "auto"


def test_falling_silent_over_a_new_connection_sends_no_burst():
    with watched() as (bench, log):
        with opened(bench) as (radio, _):
            radio.send(tone(300e3), 0)
            log.clear()
            bench.inject("0", Fault("drop"))
        assert bench.is_safe("0")
        assert emitted(log, "calibration") == []


@pytest.mark.parametrize("way", ["silence", "open"])
def test_both_transmitters_of_a_two_channel_radio_are_silenced(way):
    with watched("2r2t") as (bench, log):
        other_program(bench.uris["0"]).dds_single_tone(100_000, 0.5, channel=1)
        assert emitted(log, "waveform")[-1].connector == "TX2"
        log.clear()
        if way == "silence":
            airmean.silence([bench.uris["0"]])
        else:
            with opened(bench) as radios:
                assert_links(*radios)
        assert bench.is_safe("0")
        assert bench.plutos[0].phy.attenuators_db == [-89.75, -89.75]
        assert "TX2" not in {each.connector for each in emitted(log, "waveform")}


def test_a_board_without_the_rate_changers_runs():
    with watched("no-filter") as (bench, _), opened(bench) as radios:
        assert_links(*radios)


@pytest.mark.parametrize("rate_hz", [2_000_000, 20_000_000, 20_000_001, 61_440_000])
def test_the_power_stated_is_what_the_fir_filter_lets_through(rate_hz):
    """The truth is the chip's 5 mW, the attenuator's setting, and the sum of pyadi-iio's taps."""
    signal = SignalSettings(sample_rate_hz=rate_hz, samples=2**18, timeout_s=30)
    with watched() as (bench, log):
        with closing(open_radio(bench.uris["0"], signal, CARRIER_HZ)) as radio:
            radio.send(np.full(64, 0.5 + 0j), -10)
            chip = bench.plutos[0].phy
            true_db = chip.attenuators_db[0] + chip.baseband.tx_fir_gain_db
        true_mw = 0.5**2 * 5 * 10 ** (true_db / 10)
        assert 0.5**2 * radio.limits.full_scale_at(-10) == pytest.approx(true_mw, rel=0.01)
        assert emitted(log, "waveform")[-1].power_mw == pytest.approx(true_mw, rel=0.01)


def test_a_buffer_that_outlasts_its_close_is_not_heard():
    with watched() as (bench, _), opened(bench) as radios:
        bench.plutos[0].dac.release_s = 60
        assert_links(*radios)


def test_a_buffer_that_is_slow_to_go_delays_the_next_and_stops_nothing():
    with watched() as (bench, _):
        pluto = bench.plutos[0]
        pluto.dac.release_s = pluto.adc.release_s = 0.15  # Longer than iiod itself waits.
        with opened(bench) as (radio, _):
            radio.receive(30)
            for frequency_hz in 300e3, 400e3:
                radio.send(tone(frequency_hz), 0)
            assert bench.transmitting() == ["0"]
        assert pluto.adc.blocks == 4


def test_silencing_gives_up_at_the_first_usb_timeout():
    with watched() as (bench, _):
        airmean.silence([bench.uris["0"]])
        hung = Fault("refuse", after=3, times=100, errno=errno.ETIMEDOUT)  # Once it has connected.
        bench.inject("0", hung)
        with pytest.raises(airmean.RunError, match="could not silence it"):
            airmean.silence([bench.uris["0"]])
        assert hung.times == 99


@pytest.mark.parametrize(
    ("name", "left"),
    [
        *(("ensm_mode", mode) for mode in ("sleep", "wait", "alert", "pinctrl")),
        *(("calib_mode", mode) for mode in ("manual", "manual_tx_quad")),
        ("bist_tone", "1 0 0 0"),
        ("bist_tone", "2 0 0 0"),
        ("bist_prbs", "1"),
    ],
)
def test_a_mode_that_the_last_user_left_is_undone(name, left):
    with watched() as (bench, log):
        for uri in bench.uris.values():
            sdr = other_program(uri)
            sdr.dds_single_tone(100_000, 0.5)  # Waking the chip carelessly would send this.
            (sdr._ctrl.attrs | sdr._ctrl.debug_attrs)[name].value = left
        log.clear()
        with opened(bench) as radios:
            assert_links(*radios)
        assert outside(log) == []
        assert len(emitted(log, "calibration")) == 2
        assert all(map(bench.is_safe, bench.uris))


def test_a_usb_address_without_its_interface_is_refused():
    with pytest.raises(airmean.InputError, match=r"give usb:1\.4\.5"):
        check_uri("usb:1.4")


def test_a_port_never_reaches_a_libiio_that_would_search_for_it(monkeypatch):
    monkeypatch.setattr(load_libraries()[1], "version", (0, 23, "v0.23"))
    with watched() as (bench, _):
        with pytest.raises(airmean.InputError, match=r"needs libiio 0\.24 .* this is 0\.23"):
            open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ).close()
        assert bench.calls == 0


@pytest.mark.parametrize(("echoes", "source"), [(True, "virtual"), (False, "hardware")])
def test_an_emulator_with_a_real_serial_is_not_called_hardware(echoes, source):
    """ADI's iio-emu serves a real unit's dump, and keeps whatever is written, as it is written."""
    with watched() as (bench, _):
        pluto = bench.plutos[0]
        pluto.xml = pluto.xml.replace('value="virtual', 'value="1044')
        if echoes:
            chip = pluto.device("ad9361-phy")
            transmitter = next(c for c in chip.channels if c.output and c.id == "voltage0")
            transmitter.attributes["hardwaregain"] = stored("-10.000000 dB", str)
        with closing(open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ)) as radio:
            assert radio.identity.source == source


def test_firmware_that_cannot_hold_off_its_bursts_is_refused_in_silence():
    with watched() as (bench, log):
        chip = bench.plutos[0].device("ad9361-phy")
        chip.attributes["calib_mode_available"] = Attribute(lambda: "auto manual tx_quad")
        with pytest.raises(RadioError, match="update the firmware"):
            open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ).close()
        assert emitted(log) == []


def test_a_wide_waveform_arrives_whole_and_takes_its_time_over_usb():
    rate_hz, samples = 20_000_000, 2**16
    signal = SignalSettings(sample_rate_hz=rate_hz, samples=samples, timeout_s=30)
    bins = np.arange(-26_000, 26_001, 4000)
    waveform = sum(tone(k * rate_hz / samples, 0.06, samples, rate_hz) for k in bins)
    with watched() as (bench, _), opened(bench, signal) as (sender, listener):
        bench.bytes_per_s, began = 4e6, time.monotonic()
        sender.send(waveform, 0)
        captured = listener.receive(40)
        assert time.monotonic() - began > 2 * samples * 4 / bench.bytes_per_s
    expected = 0.06 * (1.25 * 1e-5 * 1e4) ** 0.5  # Full scale in mW, the link, and the RX gain.
    assert np.abs(np.fft.fft(captured, norm="forward")[bins]) == pytest.approx(expected, rel=0.01)
