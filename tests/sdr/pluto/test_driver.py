"""What only the Pluto driver must do. The rest is in the contract of every Radio."""

import errno
from contextlib import closing

import pytest

from airmean.emulator.pluto.converters import Dac
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.errors import InputError
from airmean.sdr.drivers import open_radio
from airmean.sdr.pluto.context import RX_LO, visit
from airmean.sdr.radio import RadioError, RadioFault
from airmean.sdr.settings import SignalSettings
from tests.sdr.rig import CARRIER_HZ, SIGNAL, air, eventually, heard, opened, tone

pytestmark = pytest.mark.libiio


@pytest.fixture
def bench():
    with PlutoServer(air(ideal=True)) as served:
        yield served


def leave_in_disorder(uri, blocks):
    with visit(uri, "meddle") as context:
        context.set_queue(blocks)
        context.sdr.sample_rate = 600_000
        context.sdr.rx_dec8_filter_en = context.sdr.tx_int8_filter_en = True
        context.sdr.dds_single_tone(10_000, 0.9)
        context.sdr.tx_hardwaregain_chan0 = 0
        context.sdr.loopback = 1
        context.write(RX_LO, "powerdown", "1")


@pytest.mark.parametrize("blocks", [1, 4, 8])
def test_round_k_hears_round_k_whatever_the_last_user_left(bench, blocks):
    for uri in bench.uris.values():
        leave_in_disorder(uri, blocks)
    with opened(bench) as (sender, listener):
        assert bench.is_safe("0")
        for k in range(1, 11):
            sender.send(tone(300e3, k / 20), 0)
            amplitude = k / 20 * (1.25 * 1e-5 * 1e3) ** 0.5
            assert heard(listener.receive(30)).power == pytest.approx(amplitude**2, rel=0.01)
    assert bench.is_safe("0")


def test_the_attenuator_is_set_before_the_first_push(bench, monkeypatch):
    gains_db, push = [], Dac.push

    def note_the_gain(*arguments):
        gains_db.append(bench.air.radios[0].tuning.tx_gain_db)
        push(*arguments)

    monkeypatch.setattr(Dac, "push", note_the_gain)
    with opened(bench) as (sender, _):
        for gain_db in -60, -3.25, -40:
            sender.send(tone(300e3), gain_db)
    assert gains_db == [-60, -3.25, -40]


def test_a_carrier_out_of_this_radios_range_is_refused_with_the_range(bench):
    with pytest.raises(InputError, match="carrier_hz is 144,000,000; this Pluto takes 325,000,000"):
        open_radio(bench.uris["0"], SIGNAL, 144e6)
    assert bench.is_safe("0")


def test_a_setting_that_does_not_take_stops_the_run(bench):
    with opened(bench) as (radio, _):
        bench.inject("0", Fault("ignore", on="setting", after=1))
        with pytest.raises(RadioError, match=r"rx_hardwaregain_chan0 = 30 \(it reads -1\)") as stop:
            radio.receive(30)
        assert not isinstance(stop.value, RadioFault)


@pytest.mark.slow
def test_no_single_lost_write_goes_unnoticed_or_does_harm():
    """Open a radio once for each call of its set-up, with that call acknowledged but not taken."""
    with PlutoServer(air(ideal=True)) as bench, opened(bench):
        calls = bench.calls // 2
    for lost in range(calls):
        with PlutoServer(air(ideal=True)) as bench:
            leave_in_disorder(bench.uris["0"], 8)
            bench.inject("0", Fault("ignore", after=lost))
            try:
                radio = open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ)
            except RadioError:
                continue
            with closing(radio):
                tuning = bench.air.radios[0].tuning
                assert bench.is_safe("0")
                assert (tuning.rx_lo_hz, tuning.tx_lo_hz) == (CARRIER_HZ, CARRIER_HZ)
                assert (tuning.rx_rate_hz, tuning.tx_rate_hz) == (2e6, 2e6)
                assert (tuning.rx_lo_on, tuning.agc_range_db, tuning.rx_gain_db) == (True, None, -1)


def test_a_late_reply_never_answers_a_later_request(bench):
    with opened(bench, SignalSettings(timeout_s=1)) as (radio, _):
        bench.inject("0", Fault("late", late_s=1.5))
        with pytest.raises(RadioFault, match="did not answer in time"):
            radio.receive(20)
        radio.receive(40)
        assert bench.air.radios[0].tuning.rx_gain_db == 40


def test_a_sender_that_someone_silenced_says_so(bench):
    with opened(bench) as (radio, _):
        radio.send(tone(300e3), 0)
        with visit(bench.uris["0"], "silence it") as context:
            context.silence()
        with pytest.raises(RadioError, match="silenced by another program"):
            radio.stop()
    assert bench.is_safe("0")


def test_one_refused_step_does_not_keep_a_radio_on_the_air(bench):
    with visit(bench.uris["0"], "leave a tone") as context:
        context.sdr.dds_single_tone(100_000, 0.5)
        bench.inject("0", Fault("refuse"))
        with pytest.raises(OSError, match="Input/output error"):
            context.silence()
        assert not context.carrier_on
        assert bench.transmitting() == []


def test_closing_silences_even_over_a_broken_connection(bench):
    with opened(bench) as (radio, _):
        radio.send(tone(300e3), 0)
        bench.inject("0", Fault("drop"))
    eventually(lambda: bench.is_safe("0"))
    with pytest.raises(RadioError, match="has been closed"):
        radio.send(tone(300e3), 0)


def test_a_radio_that_cannot_be_silenced_is_reported(bench, caplog):
    with opened(bench) as (radio, _):
        radio.send(tone(300e3), 0)
        bench.inject("0", Fault("refuse", times=100, errno=errno.EIO))
    assert "run airmean silence" in caplog.text


def test_a_second_opening_silences_a_radio_that_is_in_use_and_says_so(bench):
    with opened(bench) as (radio, _):
        radio.receive(30)
        radio.send(tone(300e3), 0)
        with pytest.raises(RadioFault, match="another program is using it"):
            open_radio(bench.uris["0"], SIGNAL, CARRIER_HZ)
        assert bench.transmitting() == []
