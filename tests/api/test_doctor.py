import errno

import pytest

from airmean.api.doctor import doctor
from airmean.emulator.faults import Fault
from airmean.emulator.pluto.server import PlutoServer
from airmean.sdr.pluto.context import visit
from tests.sdr.rig import air, opened, tone

pytestmark = pytest.mark.libiio


@pytest.fixture
def bench():
    with PlutoServer(air()) as served:
        yield served


def problems(*uris, **options):
    return [each.text for each in doctor(uris, **options) if each.status == "problem"]


def test_sound_radios_have_no_problem_and_are_left_as_they_were(bench):
    before = repr(bench.air.radios[0].tuning)
    assert problems(*bench.uris.values(), carrier_hz=915e6) == []
    assert repr(bench.air.radios[0].tuning) == before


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
        radio.capture()
        radio.send(tone(300e3), 0)
        assert "another program is using it" in problems(bench.uris["0"])[0]
        assert bench.transmitting() == ["0"]


def test_twins_and_unreachable_carriers_are_found(bench):
    assert "the same radio as" in problems(bench.uris["0"], bench.uris["0"])[0]
    assert "this Pluto takes 325,000,000 to" in problems(bench.uris["0"], carrier_hz=5.8e9)[0]
