import pytest

from airmean.errors import InputError
from airmean.model.signal import SignalSettings
from airmean.sdr.tone_plan import check_tone_plan, warn_if_licensed


def test_the_default_plan_holds_across_a_stock_plutos_range_and_no_further():
    for carrier_hz in 325e6, 915e6, 2.45e9, 3.8e9:
        check_tone_plan(SignalSettings(), carrier_hz)
    with pytest.raises(InputError, match="at 5800 MHz"):
        check_tone_plan(SignalSettings(), 5.8e9)


@pytest.mark.parametrize(
    ("changes", "carrier_hz", "cause"),
    [
        ({}, 915, "carrier_hz is 915; a Pluto takes 70,000,000 to"),
        ({"sample_rate_hz": 48_000}, 915e6, "sample_rate_hz is 48,000; a Pluto takes 521,000 to"),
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
    warn_if_licensed(SignalSettings(), carrier_hz)
    assert ("outside the licence-free bands" in caplog.text) == warned
