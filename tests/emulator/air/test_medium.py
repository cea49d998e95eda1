"""The software air against theory, with no sockets between."""

import numpy as np
import pytest

from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.detector import periodogram
from tests.sdr.rig import air, even, heard, tone


def play(medium, sender, waveform, **options):
    medium.radios[sender].tuning.tx_lo_on = True
    medium.radios[sender].tuning.tx_gain_db = 0
    medium.radios[sender].play(levels.to_dac(waveform), **options)


def listen(medium, listener, samples=4096, gain_db=40):
    medium.radios[listener].tuning.rx_gain_db = gain_db
    return levels.from_words(medium.receive(listener, samples))


def dbm(power, gain_db=40):
    return 10 * np.log10(power / 2047**2) - gain_db


def test_noise_dbm_is_the_noise_in_each_band_at_each_node():
    medium = air(noise_dbm=[-90, -80])
    for listener, noise_dbm in enumerate([-90, -80]):
        spectrum = periodogram(listen(medium, listener, 2**17, 55), 2e6)
        for band in (200e3, 400e3), (460e3, 660e3):
            assert dbm(spectrum.band_power(*band), 55) == pytest.approx(noise_dbm, abs=0.15)


def test_senders_add_and_each_is_shifted_by_the_two_crystals():
    medium = air(even(3), drift_ppm=0, tilt_db=0)
    play(medium, 0, tone(300e3))
    play(medium, 1, tone(600e3, 0.25))
    counts = listen(medium, 2)
    for sender, frequency_hz, amplitude in (0, 300e3, 0.5), (1, 600e3, 0.25):
        found = heard(counts, frequency_hz - 100e3, frequency_hz + 100e3)
        ppm = medium.radios[sender].crystal_ppm - medium.radios[2].crystal_ppm
        assert found.frequency_hz == pytest.approx(frequency_hz + 915 * ppm, abs=2)
        sent_mw = 5 * amplitude**2 * medium.gain[2, sender]
        assert dbm(found.power) == pytest.approx(10 * np.log10(sent_mw), abs=0.01)


def test_the_default_flaws_have_their_stated_sizes():
    medium = air(even(60))
    crystals = [radio.crystal_ppm for radio in medium.radios]
    assert 20 < np.abs(crystals).max() <= 25
    spread_db = 10 * np.log10(medium.gain[~np.eye(60, dtype=bool)]) + 50
    assert 3 < np.abs(spread_db).max() <= 4
    assert spread_db.std() == pytest.approx(np.sqrt(2 * 4 / 3), rel=0.15)
    play(medium, 0, tone(300e3, 0.4) + tone(560e3, 0.4))
    spectra = [periodogram(listen(medium, listener), 2e6) for listener in range(1, 60)]
    ratios = [each.band_power(200e3, 400e3) / each.band_power(460e3, 660e3) for each in spectra]
    assert np.std(10 * np.log10(ratios)) == pytest.approx(0.5, rel=0.3)


def test_a_radio_hears_itself_with_its_image_and_its_carrier():
    medium = air(dc_spike=0, tilt_db=0, own_carrier_dbm=-400)
    play(medium, 0, tone(300e3))
    counts = listen(medium, 0, gain_db=30)
    own = heard(counts)
    assert (own.frequency_hz, dbm(own.power, 30)) == pytest.approx((300e3, 0.97 - 40), abs=0.5)
    assert -60 < 10 * np.log10(heard(counts, -400e3, -200e3).power / own.power) < -38.9
    assert dbm(heard(counts, -5e3, 5e3).power, 30) == pytest.approx(7 - 50 - 40, abs=0.5)


def test_an_ideal_air_has_the_files_gains_and_nothing_but_the_tone():
    medium = air(ideal=True)
    play(medium, 0, tone(300e3))
    counts = listen(medium, 1)
    assert medium.gain == pytest.approx(even().gain)
    assert heard(counts).frequency_hz == pytest.approx(300e3, abs=0.1)
    assert periodogram(counts, 2e6).band_power(-1e6, 250e3) < 1e-5 * heard(counts).power
    assert heard(listen(medium, 0), -1e6, 1e6) is None


def test_consecutive_blocks_are_one_stream():
    medium = air(drift_ppm=0, dc_spike=0)
    play(medium, 0, tone(300e3))
    stream = np.concatenate([listen(medium, 1, 1000) for _ in range(5)])
    assert np.angle(stream[1:] / stream[:-1]).std() < 0.02
    assert np.ptp(np.angle(stream[1:] / stream[:-1])) < 0.1


def test_a_receiver_with_its_own_rate_and_tuning_hears_only_its_passband():
    medium = air(ideal=True)
    play(medium, 0, tone(300e3, 0.4) + tone(-800e3, 0.4))
    medium.radios[1].tuning.rx_rate_hz = 1.3e6
    medium.radios[1].tuning.rx_lo_hz += 100e3
    counts = listen(medium, 1)
    found = heard(counts, -650e3, 650e3, 1.3e6)
    assert (found.frequency_hz, dbm(found.power)) == pytest.approx((200e3, -50.97), abs=0.1)
    assert np.mean(np.abs(counts) ** 2) == pytest.approx(found.power, rel=1e-3)


def test_a_waveform_that_is_not_cyclic_is_heard_once():
    medium = air(ideal=True)
    play(medium, 0, tone(300e3, samples=1000), cyclic=False)
    magnitude = np.abs(listen(medium, 1))
    assert magnitude[:1000].min() > 100 * magnitude[1000:].mean()


def test_crystals_drift_and_links_fade_in_the_airs_own_time():
    medium = air(warm_up_s=1, fading_db=2, fading_period_s=0.5, tilt_db=0)
    found = []
    for _ in range(400):
        play(medium, 0, tone(300e3, samples=400))
        medium.radios[1].pause()
        found.append(heard(listen(medium, 1, gain_db=30)))
    drift_hz = 915 * (medium.radios[0].drift_ppm - medium.radios[1].drift_ppm)
    assert found[-1].frequency_hz - found[0].frequency_hz == pytest.approx(drift_hz, abs=100)
    assert abs(drift_hz) > 300
    assert np.std([dbm(each.power) for each in found]) == pytest.approx(2, rel=0.35)


def test_a_seed_gives_the_same_samples_whoever_listens_first():
    def captures(order, seed):
        medium = air(even(3), seed=seed)
        play(medium, 0, tone(300e3))
        return {listener: listen(medium, listener).tolist() for listener in order}

    assert captures([1, 2], 5) == captures([2, 1], 5) != captures([1, 2], 6)


def test_too_many_radios_are_refused():
    with pytest.raises(InputError, match="up to 200 radios"):
        air(even(201))
