"""Each analogue flaw, measured in the samples as an instrument would, against its data sheet."""

import numpy as np
import pytest

from airmean.emulator.air.medium import Air
from airmean.emulator.settings import AirSettings
from airmean.sdr.detector import periodogram
from tests.emulator.air.test_medium import EXACT_GAINS, FULL_MW, dbm, listen, play
from tests.sdr.rig import air, even, heard, tone

PERFECT = EXACT_GAINS | {"crystal_ppm": 0, "drift_ppm": 0, "gain_spread_db": 0, "dc_spike": 0}
PERFECT |= {"wander_ppm": 0, "jump_ppm": 0, "image_db": -400, "oip3_spread_db": 0}


def only(nodes=2, **flaws):
    return air(even(nodes), noise_dbm=-130, **PERFECT | flaws)


def lines(medium, *frequencies_hz, listener=1):
    """Give the complex amplitudes at these frequencies, in sqrt(mW) at the sender's antenna."""
    spectrum = np.fft.fft(listen(medium, listener, 40_000, 45), norm="forward")
    return spectrum[np.array(frequencies_hz, int) // 50] / 2047 * 10 ** ((50 - 45) / 20)


def intercept_dbm(medium, sender=0):
    play(medium, sender, tone(300.5e3, 0.4) + tone(403.5e3, 0.4))
    tone_dbm, product_dbm = 20 * np.log10(np.abs(lines(medium, 300.5e3, 197.5e3, listener=-1)))
    return tone_dbm + (tone_dbm - product_dbm) / 2


@pytest.mark.parametrize(("carrier_hz", "data_sheet_dbm"), [(433e6, 23), (800e6, 23), (2.4e9, 19)])
def test_two_tones_find_the_data_sheets_intercept_at_each_carrier(carrier_hz, data_sheet_dbm):
    medium = only(oip3_dbm=None, am_pm_deg_per_db=0)
    for radio in medium.radios:
        radio.tuning.tx_lo_hz = radio.tuning.rx_lo_hz = carrier_hz
    assert intercept_dbm(medium) == pytest.approx(data_sheet_dbm, abs=0.2)


def test_each_amplifier_has_an_intercept_of_its_own():
    medium, found_dbm = only(13, oip3_dbm=19, oip3_spread_db=1, am_pm_deg_per_db=0), []
    for sender in range(12):
        found_dbm.append(intercept_dbm(medium, sender))
        medium.radios[sender].play(None)
    assert 1.2 < np.ptp(found_dbm) < 2.1
    assert np.mean(found_dbm) == pytest.approx(19, abs=0.5)


@pytest.mark.parametrize(("curve", "lost_db"), [("cubic", 1.0), ("saleh", 0.9), ("rapp", 1.0)])
@pytest.mark.parametrize("attenuation_db", [0, 20])
def test_a_tone_loses_1_db_at_9_6_db_under_the_intercept_whatever_the_attenuator(
    curve, lost_db, attenuation_db
):
    sent_dbm = 10 * np.log10(FULL_MW * 0.81)
    medium = only(oip3_dbm=sent_dbm + 9.64, amplifier=curve)
    play(medium, 0, tone(300e3, 0.9))
    medium.radios[0].tuning.tx_gain_db = -attenuation_db
    heard_dbm = 20 * np.log10(np.abs(lines(medium, 300e3)[0])) + attenuation_db
    assert sent_dbm - heard_dbm == pytest.approx(lost_db, abs=0.02)


def test_the_phase_turns_by_the_stated_degrees_for_each_db_of_compression():
    medium = only(oip3_dbm=13, am_pm_deg_per_db=4)
    play(medium, 0, tone(300e3) * np.repeat([0.2, 1.8], 2000))
    stream = listen(medium, 1, 4000, 45) * tone(-300e3, 1)
    order = np.argsort(np.abs(stream))
    ratio = stream[order[2500:3500]].mean() / stream[order[500:1500]].mean() / 9
    assert 2 <= np.angle(ratio, deg=True) / -(20 * np.log10(np.abs(ratio))) <= 6


def test_a_product_beyond_the_sample_rate_does_not_alias_into_it():
    medium = only(oip3_dbm=13)
    play(medium, 0, tone(200e3, 0.4) + tone(750e3, 0.4))
    inside, aliased = np.abs(lines(medium, -350e3, 1300e3 - 2e6))
    assert aliased < 0.02 * inside


def test_a_links_phase_noise_is_that_of_two_real_plutos():
    medium = only(phase_noise_deg=0.9, lo_leakage_db=-400)
    play(medium, 0, tone(300e3))
    stream = listen(medium, 1, 200_000, 50) * tone(-300e3, 1, 200_000)
    phase = np.angle(stream / stream.mean())
    assert np.degrees(phase.std()) == pytest.approx(0.9, rel=0.05)
    assert np.abs(stream).std() < 0.002 * np.abs(stream.mean())
    density_dbc = 10 * np.log10(periodogram(phase, 2e6).between(400, 30e3) / 29.6e3)
    assert -89 < density_dbc < -85


def test_two_senders_phases_differ_as_two_oscillators_would():
    medium, variances = only(3, phase_noise_deg=2), []
    for _ in range(150):
        play(medium, 0, tone(400e3))
        play(medium, 1, tone(-400e3))
        medium.radios[2].pause()
        spectrum = np.fft.fft(listen(medium, 2, 4000, 45))
        upper, lower = (np.fft.ifft(half) for half in np.split(spectrum, 2))
        beat = upper * lower.conj() * tone(-200e3, 1, 2000, 1e6).conj()
        variances.append(np.angle(beat / beat.mean(), deg=True).var())
    assert np.mean(variances) == pytest.approx(2**2, rel=0.25)


def test_warm_crystals_wander_and_jump_as_measured():
    def changes_ppm(step_s, **flaws):
        radios, times_s = only(20, **flaws).radios, 5000 + step_s * np.arange(200)
        return np.diff([[radio.flaws.wander_ppm(each) for each in times_s] for radio in radios])

    assert changes_ppm(900, wander_ppm=0.17).std() == pytest.approx(0.17, rel=0.2)
    assert changes_ppm(5, wander_ppm=0.17).std() * 2900 == pytest.approx(2, abs=1.5)
    jumps = changes_ppm(5, jump_ppm=0.05)
    assert np.abs(jumps[jumps != 0]) == pytest.approx(0.05)
    assert 0.005 < np.mean(jumps != 0) < 0.05


def test_the_image_is_strong_after_each_tuning_and_then_settles():
    medium = only(image_db=-69, start_image_db=-36, image_settle_s=0.1)

    def image_db(slots):
        for _ in range(slots):
            play(medium, 0, tone(300e3))
            spectrum = periodogram(listen(medium, 1, gain_db=50), 2e6)
        return dbm(spectrum.between(-305e3, -295e3)) - dbm(spectrum.between(295e3, 305e3))

    assert -39.5 < image_db(1) < -32.5
    assert image_db(40) < -61
    medium.radios[1].tuning.rx_lo_hz += 2
    assert -39.5 < image_db(1) < -32.5


@pytest.mark.parametrize(("attenuation_db", "data_sheet_dbc"), [(0, -50), (40, -32)])
def test_the_carrier_leaks_as_the_data_sheet_says(attenuation_db, data_sheet_dbc):
    medium = air(even(2, -10), noise_dbm=-130, **PERFECT)
    play(medium, 0, np.zeros(4))
    medium.radios[0].tuning.tx_gain_db = -attenuation_db
    leak_dbm = dbm(heard(listen(medium, 1, gain_db=55), -5e3, 5e3).power, 55) + 10
    full_dbm = 10 * np.log10(FULL_MW) - attenuation_db
    assert leak_dbm - full_dbm == pytest.approx(data_sheet_dbc, abs=0.2)


def test_the_rx_gain_errs_most_where_the_lna_switches():
    medium = only(lna_step_db=1)
    play(medium, 0, tone(300e3, 0.1))
    gains_db = np.arange(25, 60)
    steps = np.diff([dbm(heard(listen(medium, 1, gain_db=each)).power, each) for each in gains_db])
    assert gains_db[1:][np.abs(steps) > 0.03].tolist() == [31, 33, 52]


def test_the_filters_droop_toward_the_edges():
    medium = only(droop_db=0.75)
    play(medium, 0, tone(10e3, 0.3) + tone(800e3, 0.3) + tone(-800e3, 0.3))
    middle_db, *edges_db = 20 * np.log10(np.abs(lines(medium, 10e3, 800e3, -800e3)))
    assert edges_db == pytest.approx([middle_db - 0.75] * 2, abs=0.01)


def test_the_bench_seed_keeps_the_radios_and_the_room_while_the_noise_changes():
    def bench(**seeds):
        medium = Air(even(3), noise_dbm=-110, settings=AirSettings(), **seeds)
        crystals = [radio.error_ppm for radio in medium.radios]
        echoes = medium.room.response(0, [3e5], (0, 1e6)).ravel()
        warm = medium.room.change(60).ravel()
        return [*crystals, *medium.gain.ravel(), *echoes, *warm], listen(medium, 0).tolist()

    make_up, noise = bench(seed=1)
    assert bench(seed=1, bench_seed=1) == (make_up, noise)
    same_make_up, other_noise = bench(seed=2, bench_seed=1)
    assert same_make_up == make_up != bench(seed=1, bench_seed=2)[0]
    assert other_noise != noise
