import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airmean.core.consensus import amplitudes
from airmean.sdr import levels
from airmean.sdr.waveform import place_in_band, tone_pair_hz, tones
from tests.sdr.rig import SIGNAL


@given(st.floats(-1, 1), st.floats(-85, 3.06), st.floats(-0.5, 0.5))
def test_every_value_and_power_fits_the_dac_and_uses_its_bits(state, power_dbm, place):
    wanted = amplitudes(state, 10 ** (power_dbm / 10))
    gain_db = levels.tx_gain_for(wanted @ wanted)
    shares = wanted / np.sqrt(levels.full_scale_mw(gain_db))
    words = levels.to_dac(
        tones(SIGNAL, tone_pair_hz(SIGNAL, place), shares, np.random.default_rng(0))
    )
    assert -89.75 <= gain_db <= 0
    assert gain_db % 0.25 == 0
    assert 0.6 * 2**15 < np.abs(words).max() <= 0.9 * 2**15
    lines = np.abs(np.fft.fft(levels.from_words(words) / levels.DAC_FULL_SCALE, norm="forward"))
    assert lines[lines > 0.01] == pytest.approx(shares, rel=1e-3)


def test_rounding_never_moves_the_attenuator_within_a_run():
    for alpha in levels.MAX_POWER_MW * 10 ** (-np.arange(40) / 40):
        powers = (amplitudes(np.linspace(-1, 1, 101), alpha) ** 2).sum(axis=1)
        assert len({levels.tx_gain_for(power) for power in powers}) == 1


@pytest.mark.parametrize("nodes", [2, 5, 50])
def test_places_keep_apart_and_belong_to_no_node(nodes):
    places = np.array(
        [
            [place_in_band(index, nodes, seed=3, round_number=t) for index in range(nodes)]
            for t in range(200)
        ]
    )
    assert np.diff(np.sort(places)) == pytest.approx(1 / nodes)
    assert np.abs(places).max() <= 0.5
    assert np.abs(places.mean(axis=0)).max() < 0.08
    assert places.std(axis=0) == pytest.approx(12**-0.5, rel=0.15)
