import errno
import re

import pytest

from airmean.api.doctor import doctor
from airmean.emulator.pluto.device import MODELS
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.errors import InputError
from airmean.sdr.drivers import open_radio
from airmean.sdr.pluto.context import CHIP, visit
from airmean.sdr.radio import RadioError
from tests.sdr.rig import SIGNAL, air, opened, tone

pytestmark = pytest.mark.libiio


@pytest.fixture
def bench():
    with PlutoServer(air()) as served:
        yield served


def problems(*uris, **options):
    return [each.text for each in doctor(uris, **options) if each.status == "problem"]


def test_sound_radios_have_no_problem_and_are_left_as_they_were(bench):
    before = repr(bench.air.radios[0].tuning)
    assert problems(*bench.uris.values()) == []
    assert repr(bench.air.radios[0].tuning) == before


@pytest.mark.parametrize("model", MODELS)
def test_the_set_up_is_tried_in_silence_unless_a_band_is_named(model):
    log = []
    with PlutoServer(air(), model=model, on_emission=log.append) as bench:
        assert problems(bench.uris["0"], carrier_hz=915e6) == []
        assert {each.kind for each in log if each.cause == "client"} == {"nothing"}
        assert bench.air.radios[0].tuning.tx_lo_hz == 915e6
        assert problems(bench.uris["1"], carrier_hz=915e6, band_hz=(914e6, 916e6)) == []
        assert all(map(bench.is_safe, bench.uris))
        assert [pluto.adc.blocks for pluto in bench.plutos] == [4, 4]
    sent = [each for each in log if each.cause == "client" and each.kind != "nothing"]
    assert "calibration" in {each.kind for each in sent}
    assert all(each.low_hz >= 914e6 and each.high_hz <= 916e6 for each in sent)


@pytest.mark.parametrize("carrier_hz", [None, 902.5e6, 2450e6])
def test_a_band_that_cannot_hold_the_carrier_is_refused_before_a_radio_is_touched(
    bench, carrier_hz
):
    with pytest.raises(InputError, match="--carrier-hz"):
        doctor([bench.uris["0"]], carrier_hz=carrier_hz, band_hz=(902e6, 928e6))
    assert bench.calls == 0


def test_a_setting_that_only_a_run_would_make_is_tried_and_named(bench, monkeypatch):
    monkeypatch.setattr("airmean.emulator.pluto.baseband._RATE_RANGE_HZ", (10**7, 61_440_000))
    (problem,) = problems(bench.uris["0"], carrier_hz=915e6)
    assert "it refused sample_rate = 2000000" in problem
    with pytest.raises(RadioError, match="it refused sample_rate = 2000000"):
        open_radio(bench.uris["0"], SIGNAL, 915e6)


def test_without_an_attribute_a_run_fails_only_if_the_doctor_said_so(bench):
    pluto, uri = bench.plutos[0], bench.uris["0"]
    whole, refused = pluto.xml, 0
    for name in sorted(set(re.findall(r'<(?:debug-)?attribute name="(\w+)"', whole))):
        pluto.xml = re.sub(rf'<(?:debug-)?attribute name="{name}"[^>]*/>', "", whole)
        if found := problems(uri):
            refused += 1
            assert f"has no attribute {name}" in found[0]
        else:
            open_radio(uri, SIGNAL, 915e6).close()
    assert refused > 10


def test_a_sleeping_radio_is_no_problem_since_a_run_wakes_it(bench):
    with visit(bench.uris["0"], "put it to sleep") as context:
        context.write(CHIP, "ensm_mode", "sleep")
    assert "was left in sleep mode" in doctor([bench.uris["0"]])[-1].text
    assert doctor([bench.uris["0"]], carrier_hz=915e6)[-1].text.startswith("captures")


@pytest.mark.parametrize("call", ["any", "capture"])
def test_an_io_error_points_to_power_and_cable_and_the_next_radio_is_still_checked(bench, call):
    bench.inject("0", Fault("refuse", on=call, times=100, errno=errno.EIO))
    findings = doctor(list(bench.uris.values()))
    (problem,) = [each for each in findings if each.status == "problem"]
    assert problem.subject == bench.uris["0"]
    assert "cable" in problem.text
    assert "power" in problem.text
    assert findings[-1].subject == bench.uris["1"]


def test_tones_that_were_left_on_are_found(bench):
    with visit(bench.uris["0"], "leave a tone") as context:
        context.sdr.dds_single_tone(100_000, 0.5)
    assert problems(bench.uris["0"]) == [
        f"was left set to transmit; run airmean silence {bench.uris['0']}"
    ]


def test_a_radio_in_use_is_named_and_not_disturbed(bench):
    with opened(bench) as (radio, _):
        radio.send(tone(300e3), 0)
        assert "another program is using it" in problems(bench.uris["0"], carrier_hz=915e6)[0]
        assert bench.transmitting() == ["0"]


def test_twins_and_unreachable_carriers_are_found(bench):
    assert "the same radio as" in problems(bench.uris["0"], bench.uris["0"])[0]
    assert "this Pluto takes 325,000,000 to" in problems(bench.uris["0"], carrier_hz=5.8e9)[0]
