import re

import pytest

from airmean.errors import InputError
from airmean.sdr.levels import PLUTO_LIMITS
from airmean.sdr.radio import RadioLimits
from airmean.sdr.settings import SignalSettings
from airmean.sdr.tone_plan import (
    check_tone_plan,
    choose_waveform,
    max_power_mw,
    require_in_band,
    warn_if_licensed,
)


def choose(size=1, nodes=5, tones="spread", carrier_hz=915e6, **more):
    return choose_waveform(
        SignalSettings(), size=size, nodes=nodes, tones=tones, carrier_hz=carrier_hz, **more
    )


def largest(refusal):
    return int(re.search(r"at most ([\d,]+)", str(refusal.value))[1].replace(",", ""))


@pytest.mark.parametrize("nodes", [2, 10, 32])
def test_one_number_keeps_the_signal_as_it_is(nodes):
    assert choose(nodes=nodes).signal == SignalSettings()


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"nodes": 50}, "bandwidth"),
        ({"carrier_hz": 2.44e9}, "bandwidth"),
        ({"carrier_hz": 868e6}, "licence-free"),
        ({"band_hz": (913e6, 920e6)}, "--band-hz"),
        ({"tones": "shared", "nodes": 2000}, "bandwidth"),
    ],
)
def test_a_size_is_refused_with_the_largest_that_fits(case, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        choose(size=10**6, **case)
    choose(size=largest(refusal), **case)
    with pytest.raises(InputError):
        choose(size=largest(refusal) + 1, **case)


@pytest.mark.parametrize("case", [{}, {"size": 650}, {"carrier_hz": 868e6}, {"pilots": 8}])
def test_bins_are_refused_with_the_most_that_fit(case):
    with pytest.raises(InputError, match="--bins 1000000 does not fit") as refusal:
        choose(tones="shared", bins=10**6, **case)
    choose(tones="shared", bins=largest(refusal), **case)
    with pytest.raises(InputError):
        choose(tones="shared", bins=largest(refusal) + 1, **case)


def test_the_weakest_radio_sets_the_power_and_the_narrowest_the_bandwidth():
    narrow = RadioLimits(100, (0, 89), 1, (0, 70), bandwidth_hz=4e6)
    assert max_power_mw(choose(limits=[narrow])) == narrow.max_power_mw
    assert max_power_mw(choose(limits=[narrow, PLUTO_LIMITS])) == PLUTO_LIMITS.max_power_mw
    assert choose(size=1500, limits=[narrow, PLUTO_LIMITS]).signal.sample_rate_hz == 4e6
    with pytest.raises(InputError, match="carrier_hz is 915; the radio takes 70,000,000 to"):
        choose(carrier_hz=915, limits=[PLUTO_LIMITS])


def test_a_node_names_a_size_that_fits_its_own_band():
    band_hz = 912.5e6, 917.5e6
    with pytest.raises(InputError, match=r"its own --band-hz is 912\.5 to 917\.5") as refusal:
        require_in_band(choose(size=2048), band_hz)
    require_in_band(choose(size=largest(refusal)), band_hz)
    assert largest(refusal) > 1000


def test_a_wide_waveform_stays_licence_free(caplog):
    warn_if_licensed(choose(size=1500, carrier_hz=868e6))
    assert not caplog.text


def test_samples_grow_no_faster_than_the_size_and_shared_tones_ignore_the_nodes():
    assert choose(size=2000).signal.samples <= 10 * choose(size=200).signal.samples
    assert choose(650, 3, "shared").signal == choose(650, 300, "shared").signal


def test_the_default_plan_holds_across_a_stock_plutos_range_and_no_further():
    for carrier_hz in 325e6, 915e6, 2.45e9, 3.8e9:
        check_tone_plan(SignalSettings(), carrier_hz)
    with pytest.raises(InputError, match="at 5800 MHz"):
        check_tone_plan(SignalSettings(), 5.8e9)


@pytest.mark.parametrize(
    ("changes", "carrier_hz", "cause"),
    [
        ({"subcarriers_hz": (300e3, 400e3)}, 915e6, "between the two bands"),
        ({"subcarriers_hz": (560e3, 300e3)}, 915e6, "rising order"),
        ({"band_hz": 140e3}, 2.4e9, "for drift"),
        ({"subcarriers_hz": (120e3, 560e3)}, 915e6, "leaking carriers"),
        ({"crystal_ppm": 60}, 2.4e9, "leaking carriers"),
        ({"sample_rate_hz": 1_000_000}, 915e6, "receiver's filter"),
    ],
)
def test_a_plan_that_cannot_hold_the_offsets_is_refused(changes, carrier_hz, cause):
    with pytest.raises(InputError, match=cause):
        check_tone_plan(SignalSettings(**changes), carrier_hz)


@pytest.mark.parametrize(
    ("carrier_hz", "warned"), [(915e6, False), (2.45e9, False), (1575.42e6, True), (927.9e6, True)]
)
def test_a_signal_outside_the_licence_free_bands_gets_a_warning(caplog, carrier_hz, warned):
    warn_if_licensed(choose(carrier_hz=carrier_hz))
    assert ("outside the licence-free bands" in caplog.text) == warned
