"""What reaches the DAC, for any value and power."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airmean.core.schedule import period, splits
from airmean.sdr import levels
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.subcarriers import slip_hz, subcarrier_map
from airmean.sdr.tone_plan import max_power_mw
from airmean.sdr.transceiver import Transceiver
from tests.sdr.rig import waveform_for


def played(waveform, shares, alpha_mw, round_number=1):
    """Give the DAC's words and the attenuator's gain, for each of a sender's two slots."""
    sent = []
    radio = SimpleNamespace(
        rx_gain_range_db=(0, 70),
        set_rx_gain=lambda gain_db: None,
        send=lambda samples, gain_db: sent.append((levels.to_dac(samples), gain_db)),
    )
    node = Transceiver(radio, waveform)
    for slot in 0, 1:
        node.send(node.compose(shares, alpha_mw, SlotAssignment(round_number, slot, (0, 1))))
    return sent


@settings(max_examples=40)
@given(st.sampled_from([1, 2, 11, 14, 300]), st.floats(0, 1), st.floats(-70, 0), st.integers(1, 99))
def test_every_value_and_power_fits_the_dac_and_is_sent_in_full(size, share, back_off_db, number):
    waveform = waveform_for(5, size)
    alpha_mw = max_power_mw(waveform) * 10 ** (back_off_db / 10)
    powers_mw = []
    for words, gain_db in played(
        waveform, np.tile([share, 1 - share], (size, 1)), alpha_mw, number
    ):
        assert -89.75 <= gain_db <= 0
        assert gain_db % 0.25 == 0
        assert np.abs(words).max() <= 0.9 * 2**15
        samples = levels.from_words(words) / levels.DAC_FULL_SCALE
        powers_mw.append(np.mean(np.abs(samples) ** 2) * levels.full_scale_mw(gain_db))
    assert max(powers_mw) == pytest.approx(alpha_mw, rel=1e-3)
    assert np.abs(words).max() > 0.3 * 2**15


@pytest.mark.parametrize("size", [1, 40])
def test_the_attenuator_tells_nothing_of_the_shares(size):
    waveform, rng = waveform_for(5, size), np.random.default_rng(0)
    for alpha_mw in max_power_mw(waveform) * np.geomspace(1, 1e-3, 7):
        cases = np.zeros((size, 2)), np.full((size, 2), 0.5), rng.uniform(0, 0.5, (size, 2))
        assert len({db for shares in cases for _, db in played(waveform, shares, alpha_mw)}) == 1


@pytest.mark.parametrize("senders", [2, 5, 32])
def test_places_keep_apart_and_belong_to_no_node(senders):
    subcarriers = subcarrier_map(waveform_for(50))
    turns = (SlotAssignment(t + 1, 0, tuple(range(senders))) for t in range(200))
    places = (
        np.array([subcarriers.tone_offsets_hz(3, turn, apart=True) for turn in turns])
        / subcarriers.spread_hz
    )
    assert np.diff(np.sort(places)) == pytest.approx(1 / senders)
    assert np.abs(places).max() <= 0.5
    assert np.abs(places.mean(axis=0)).max() < 0.08
    assert places.std(axis=0) == pytest.approx(12**-0.5, rel=0.15)


@pytest.mark.parametrize("nodes", [2, 3, 5, 8, 9, 50])
def test_there_is_a_place_for_the_largest_half(nodes):
    first = splits(nodes, seed=0, start=0, stop=period(nodes)).sum(axis=1)
    assert waveform_for(nodes).most_senders == max(first.max(), nodes - first.min())


@pytest.mark.parametrize("tones", ["spread", "shared"])
@pytest.mark.parametrize("size", [2, 3, 97, 650, 2048, 8192])
def test_a_vectors_subcarriers_keep_off_each_other_the_carrier_and_the_filters_edge(size, tones):
    waveform = waveform_for(5, size, tones)
    subcarriers = subcarrier_map(waveform)
    centres_hz = np.sort(subcarriers.centres_hz.ravel())
    assert np.diff(centres_hz).min() >= subcarriers.width_hz * (1 - 1e-9)
    assert np.abs(centres_hz).min() > slip_hz(waveform) + subcarriers.width_hz / 2
    assert np.abs(centres_hz).max() + slip_hz(waveform) < 0.4 * waveform.signal.sample_rate_hz
    carried = [subcarriers.arrange(0, SlotAssignment(7, slot, (0,))).entries for slot in (0, 1)]
    assert set(np.concatenate(carried)) >= set(range(size))


def test_an_entry_visits_the_whole_band():
    subcarriers = subcarrier_map(waveform_for(5, 300, "shared"))
    slots = [subcarriers.arrange(0, SlotAssignment(number + 1, 0, (0,))) for number in range(300)]
    visited_hz = np.array([slot.centres_hz[slot.entries == 0][0] for slot in slots])
    assert visited_hz.std() == pytest.approx(subcarriers.centres_hz.std(), rel=0.15)
    assert np.mean(visited_hz[:, 0] < visited_hz[:, 1]) == pytest.approx(0.5, abs=0.1)
