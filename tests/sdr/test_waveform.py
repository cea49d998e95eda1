"""The samples themselves: what reaches the DAC, and what a listener makes of their plain sum."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airmean.core.schedule import period, splits
from airmean.sdr.commands import Calibration, SlotAssignment
from airmean.sdr.levels import PLUTO_LIMITS
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.radio import peak
from airmean.sdr.subcarriers import slip_hz, subcarrier_map
from airmean.sdr.tone_plan import max_power_mw
from airmean.sdr.transceiver import Transceiver
from tests.sdr.rig import waveform_for

OFF_CENTRE = np.array([0.2, 0.8])
WIDE = {"tones": "shared", "bins": 200}


def transceiver(waveform, index=0, sounded_mw=0.0, receive=None):
    node = Transceiver(SimpleNamespace(limits=PLUTO_LIMITS, receive=receive), waveform)
    node.execute(Calibration(index, waveform.nodes, 0, 0, 0.0, power_mw=sounded_mw))
    return node


def slots(number, senders=2):
    return [SlotAssignment(number, slot, tuple(range(senders))) for slot in (0, 1)]


def power_mw(sent):
    return np.mean(np.abs(sent.waveform) ** 2) * PLUTO_LIMITS.full_scale_at(sent.gain_db)


def rounds_heard(waveform, shares, rounds, flaw=lambda samples: samples):
    """Add up (senders, size, 2) shares sent at full power, over links of -20 dB with any delay."""
    rng, alpha_mw, on_air = np.random.default_rng(0), max_power_mw(waveform), []
    senders = [transceiver(waveform, index) for index in range(len(shares))]
    listener = transceiver(waveform, len(shares), receive=lambda gain_db: sum(on_air))
    for number in range(1, rounds + 1):
        captures = []
        for slot in slots(number, len(senders)):
            on_air.clear()
            for node, own in zip(senders, shares, strict=True):
                samples, gain_db, _ = node.compose(own, alpha_mw, slot)
                scale = 0.1 * np.sqrt(PLUTO_LIMITS.full_scale_at(gain_db))
                on_air.append(scale * np.roll(flaw(samples), rng.integers(len(samples))))
            captures.append(listener.listen(slot)())
        yield listener.merge(*captures)


def energies(waveform, shares, rounds, **flaw):
    heard_mw = [each.signal_mw for each in rounds_heard(waveform, shares, rounds, **flaw)]
    return np.array(heard_mw) / (0.01 * max_power_mw(waveform))


def fraction(heard):
    return heard[..., 0].sum() / heard.sum()


@settings(max_examples=40)
@given(
    st.sampled_from([1, 2, 11, 14, 300]),
    st.sampled_from([{}, {"tones": "shared"}, {"tones": "shared", "bins": 7, "pilots": 2}]),
    st.floats(0, 1),
    st.floats(-70, 0),
    st.integers(1, 99),
)
def test_every_value_and_power_fits_the_dac_and_is_sent_in_full(size, mode, share, db, number):
    waveform = waveform_for(5, size, **mode)
    alpha_mw, shares = (
        max_power_mw(waveform) * 10 ** (db / 10),
        np.tile([share, 1 - share], (size, 1)),
    )
    sent = [transceiver(waveform).compose(shares, alpha_mw, slot) for slot in slots(number)]
    assert all(each.gain_db % 0.25 == 0 and -89.75 <= each.gain_db <= 0 for each in sent)
    assert 0.3 < max(peak(each.waveform) for each in sent) <= 0.9 + 1e-5
    assert max(map(power_mw, sent)) == pytest.approx(alpha_mw, rel=1e-5)


@pytest.mark.parametrize("size", [1, 40])
def test_the_tx_gain_tells_nothing_of_the_shares_and_stays_where_it_was_sounded(size):
    waveform, rng = waveform_for(5, size), np.random.default_rng(0)
    most_mw, gains_db = max_power_mw(waveform), []
    node = transceiver(waveform, sounded_mw=most_mw)
    for alpha_mw in most_mw * np.geomspace(1, 1e-5, 6):
        cases = np.zeros((size, 2)), rng.uniform(0, 0.5, (size, 2)), np.full((size, 2), 0.5)
        sent = [node.compose(shares, alpha_mw, slots(1)[0]) for shares in cases]
        (gain_db,) = {each.gain_db for each in sent}
        assert power_mw(sent[-1]) == pytest.approx(alpha_mw, rel=1e-5)
        gains_db.append(gain_db)
    assert gains_db == [0, 0, 0, 0, -10, -20]


def test_a_back_off_lowers_the_samples_and_not_the_power():
    usual, lowered = (
        transceiver(waveform_for(2, back_off_db=db)).compose(OFF_CENTRE[None], 0.01, slots(1)[0])
        for db in (0, 10)
    )
    assert lowered.gain_db == usual.gain_db + 10
    assert lowered.waveform == pytest.approx(usual.waveform / np.sqrt(10))


# Each loses about 0.14 dB at full scale, as the AD9361 does at 2.4 GHz.
CURVES = {
    "cubic": lambda x: x * (1 - 0.016 * abs(x) ** 2),
    "cubic with AM-to-PM": lambda x: x * (1 - (0.016 + 0.02j) * abs(x) ** 2),
    "Rapp 2": lambda x: x / (1 + 0.066 * abs(x) ** 4) ** (1 / 4),
    "Rapp 3": lambda x: x / (1 + 0.1 * abs(x) ** 6) ** (1 / 6),
    "tanh": lambda x: x * np.tanh(0.22 * abs(x) + 1e-12) / (0.22 * abs(x) + 1e-12),
}


def oversampled(curve):
    def amplify(samples):
        half, wide = len(samples) // 2, np.zeros(4 * len(samples), dtype=complex)
        wide[:half], wide[-half:] = np.split(np.fft.fft(samples, norm="forward"), 2)
        wide = np.fft.fft(curve(np.fft.ifft(wide, norm="forward")), norm="forward")
        return np.fft.ifft(np.append(wide[:half], wide[-half:]), norm="forward")

    return amplify


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(
    "mode",
    [
        {"nodes": 5},
        {"nodes": 20},
        {"nodes": 50},
        {"nodes": 100, "carrier_hz": 2.44e9},
        {"nodes": 5, "tones": "shared"},
        {"nodes": 5, **WIDE},
        {"nodes": 5, "size": 2},
        {"nodes": 10, "size": 12},
    ],
    ids=str,
)
def test_no_amplifier_bends_a_share(mode, curve):
    """Two plain tones err by 1e-3 on the cubic curve."""
    waveform = waveform_for(**mode)
    shares = np.tile(OFF_CENTRE, (1, waveform.size, 1))
    linear, bent = (
        energies(waveform, shares, 4, flaw=flaw) for flaw in (np.copy, oversampled(CURVES[curve]))
    )
    assert 1e-6 < 1 - bent.sum() / linear.sum() < 0.03
    assert abs(fraction(bent) - fraction(linear)) < (
        1e-5 if waveform.copies == 1 and waveform.bins == 1 else 6e-5
    )


@pytest.mark.parametrize("mode", [{}, {"tones": "shared", "bins": 2000}], ids=str)
def test_phase_noise_does_not_push_a_share_toward_the_middle(mode):
    waveform, rng = waveform_for(5, **mode), np.random.default_rng(1)
    signal = waveform.signal
    shape = 1 / np.hypot(1, np.fft.rfftfreq(signal.samples, 1 / signal.sample_rate_hz) / 60e3)

    def noisy(samples):
        radians = np.fft.irfft(shape * np.exp(2j * np.pi * rng.random(len(shape))))
        return samples * np.exp(1j * radians * np.radians(3) / radians.std())

    heard = energies(waveform, np.array([[[0.0, 1.0]]]), 100, flaw=noisy)
    assert abs(fraction(heard)) < 1e-4  # Of the 2.7e-3 that such phase noise spreads.


def test_on_wide_subcarriers_all_senders_fill_the_same_bins_for_any_number_of_nodes():
    def spectrum(nodes, index, share):
        node = transceiver(waveform_for(nodes, **WIDE), index)
        samples = node.compose(np.array([[share, 1 - share]]), 0.05, slots(3, 4)[0]).waveform
        power = np.abs(np.fft.fft(samples)) ** 2
        return power / power.sum()

    first, second = spectrum(5, 0, 1) > 1e-9, spectrum(5, 0, 0) > 1e-9
    assert (first.sum(), second.sum(), (first & second).sum()) == (200, 200, 0)
    for nodes, index, share in (5, 1, 0.3), (5, 3, 0.9), (50, 2, 0.5):
        expected = (share * first + (1 - share) * second) / 200
        assert spectrum(nodes, index, share) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("bins", [4, 40, 400, 4000])
def test_the_variance_of_an_energy_falls_as_one_over_the_bins(bins):
    waveform = waveform_for(5, tones="shared", bins=bins)
    heard = energies(waveform, np.tile(OFF_CENTRE, (4, 1, 1)), 200 if bins < 100 else 80)[:, 0] / (
        4 * OFF_CENTRE
    )
    variance, model = np.mean((heard - 1) ** 2), nominal_bench(waveform)
    # Four equal senders beat with the variance (1 - 1/4) / B in a slot, and a round has two.
    assert 0.7 < variance / (0.75 / (2 * bins)) < 1.6
    if bins > 4:  # On cells of one bin, the model counts on crystals that are a little apart.
        assert variance == pytest.approx(0.75 * model.overlap + model.jitter**2, rel=0.3)
    assert abs(heard.mean() - 1) < 2e-3 + 3 * np.sqrt(variance / heard.size)


def test_pilots_take_turns_and_carry_nothing_of_the_values():
    waveform, rng = waveform_for(6, pilots=2, **WIDE), np.random.default_rng(0)
    silent, talking = (
        [each.report for each in rounds_heard(waveform, shares, 10)]
        for shares in (np.zeros((5, 1, 2)), rng.dirichlet([1, 1], (5, 1)))
    )
    assert np.bincount([row for report in talking for row in report.pilots]).min() >= 2
    for quiet, loud in zip(silent, talking, strict=True):
        assert quiet.pilots == loud.pilots and len(loud.pilots) == 2
        for report in quiet, loud:
            assert report.power_mw == pytest.approx([0.01 * max_power_mw(waveform)] * 2, rel=2e-3)
        assert abs(quiet.total_mw) < 1e-3 * loud.total_mw


@pytest.mark.parametrize("senders", [2, 5, 32])
def test_tones_keep_apart_and_belong_to_no_node(senders):
    subcarriers = subcarrier_map(waveform_for(50))
    drawn = [
        subcarriers.tone_offsets_hz(3, slots(t + 1, senders)[0], apart=True) for t in range(200)
    ]
    offsets = np.array(drawn) / subcarriers.spread_hz
    assert np.diff(np.sort(offsets)) == pytest.approx(1 / senders)
    assert np.abs(offsets).max() <= 0.5
    assert np.abs(offsets.mean(axis=0)).max() < 0.08
    assert offsets.std(axis=0) == pytest.approx(12**-0.5, rel=0.15)


@pytest.mark.parametrize("nodes", [2, 3, 5, 8, 9, 50])
def test_there_is_a_tone_for_each_of_the_largest_half(nodes):
    first = splits(nodes, seed=0, start=0, stop=period(nodes)).sum(axis=1)
    assert waveform_for(nodes).most_senders == max(first.max(), nodes - first.min())


@pytest.mark.parametrize(
    ("size", "mode"),
    [(size, {"tones": tones}) for size in (2, 3, 97, 650, 8192) for tones in ("spread", "shared")]
    + [
        (size, {"tones": "shared", "bins": bins, "pilots": 8})
        for size, bins in ((1, 1), (1, 3), (1, 2001), (1, 30_000), (3, 500), (650, 16))
    ],
    ids=str,
)
def test_a_combs_cells_keep_off_each_other_the_carrier_and_the_filters_edge(size, mode):
    waveform = waveform_for(5, size, **mode)
    subcarriers = subcarrier_map(waveform)
    arranged = [subcarriers.arrange(0, slot) for slot in slots(7)]
    centres_hz = np.sort(np.append(arranged[0].centres_hz, arranged[0].empty_hz.mean(axis=0)))
    assert np.diff(centres_hz).min() >= subcarriers.width_hz * (1 - 1e-9)
    assert np.abs(centres_hz).min() > slip_hz(waveform) + subcarriers.width_hz / 2
    assert np.abs(centres_hz).max() + slip_hz(waveform) < 0.4 * waveform.signal.sample_rate_hz
    pilots_hz = subcarriers.pilots_hz(waveform.pilots).reshape(-1, 1)
    assert (np.abs(pilots_hz - centres_hz) > subcarriers.width_hz / 2).all()
    assert set(np.concatenate([each.entries for each in arranged])) >= set(range(size))


@pytest.mark.parametrize("bins", [1, 4])
def test_an_entry_visits_the_whole_band(bins):
    subcarriers = subcarrier_map(waveform_for(5, 300, "shared", bins=bins))
    arranged = [subcarriers.arrange(0, slots(number + 1)[0]) for number in range(300)]
    visited_hz = np.array([slot.centres_hz[0, slot.entries == 0][0] for slot in arranged])
    assert visited_hz.std() == pytest.approx(subcarriers.centres_hz.std(), rel=0.15)
    assert np.mean(visited_hz[:, 0] < visited_hz[:, 1]) == pytest.approx(0.5, abs=0.1)
