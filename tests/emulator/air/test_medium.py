"""The software air against theory, with no sockets between."""

import numpy as np
import pytest

from airmean.channel import timing
from airmean.emulator.air import flaws, front_end, lines
from airmean.emulator.air.medium import _compile_loops
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.detector import periodogram
from tests.sdr.rig import air, even, heard, tone

FULL_MW = levels.TX_FULL_SCALE_MW
FULL_DBM = 10 * np.log10(FULL_MW)
LINEAR = {"oip3_dbm": 200, "droop_db": 0, "phase_noise_deg": 0, "start_image_db": -400}
EXACT_GAINS = LINEAR | {"tilt_db": 0, "delay_spread_ns": 0, "step_error_db": 0, "gain_drift_db": 0}


def play(medium, sender, waveform, cyclic=True):
    medium.radios[sender].tuning.tx_lo_on = True
    medium.radios[sender].tuning.tx_gain_db = 0
    radio = medium.radios[sender]
    (radio.play if cyclic else radio.queue)(levels.to_dac(waveform))


def listen(medium, listener, samples=4096, gain_db=40):
    medium.radios[listener].tuning.rx_gain_db = gain_db
    return levels.from_words(medium.receive(listener, samples))


def dbm(power, gain_db=40):
    return 10 * np.log10(power / 2047**2) - gain_db


def test_noise_dbm_is_the_noise_in_each_band_at_each_node():
    medium = air(noise_dbm=[-90, -80], **EXACT_GAINS)
    for listener, noise_dbm in enumerate([-90, -80]):
        spectrum = periodogram(listen(medium, listener, 2**17, 55), 2e6)
        for band in (200e3, 400e3), (460e3, 660e3):
            assert dbm(spectrum.between(*band), 55) == pytest.approx(noise_dbm, abs=0.15)


def test_senders_add_and_each_is_shifted_by_the_two_crystals():
    medium = air(even(3), drift_ppm=0, **EXACT_GAINS)
    play(medium, 0, tone(300e3))
    play(medium, 1, tone(600e3, 0.25))
    counts = listen(medium, 2)
    for sender, frequency_hz, amplitude in (0, 300e3, 0.5), (1, 600e3, 0.25):
        found = heard(counts, frequency_hz - 100e3, frequency_hz + 100e3)
        ppm = medium.radios[sender].crystal_ppm - medium.radios[2].crystal_ppm
        assert found.frequency_hz == pytest.approx(
            frequency_hz + (915 + frequency_hz / 1e6) * ppm, abs=2
        )
        sent_mw = FULL_MW * amplitude**2 * medium.gain[2, sender]
        assert dbm(found.power) == pytest.approx(10 * np.log10(sent_mw), abs=0.01)


def test_the_default_flaws_have_their_stated_sizes():
    medium = air(even(60), delay_spread_ns=0, droop_db=0)
    crystals = [radio.crystal_ppm for radio in medium.radios]
    assert 20 < np.abs(crystals).max() <= 25
    spread_db = 10 * np.log10(medium.gain[~np.eye(60, dtype=bool)]) + 50
    assert 3 < np.abs(spread_db).max() <= 4
    assert spread_db.std() == pytest.approx(np.sqrt(2 * 4 / 3), rel=0.15)
    play(medium, 0, tone(300e3, 0.4) + tone(560e3, 0.4))
    spectra = [periodogram(listen(medium, listener), 2e6) for listener in range(1, 60)]
    ratios = [each.between(200e3, 400e3) / each.between(460e3, 660e3) for each in spectra]
    assert np.std(10 * np.log10(ratios)) == pytest.approx(0.5, rel=0.3)


def test_a_radio_hears_itself_with_its_image_and_its_carrier():
    medium = air(dc_spike=0, **EXACT_GAINS, own_carrier_dbm=-400)
    play(medium, 0, tone(300e3))
    counts = listen(medium, 0, gain_db=30)
    own = heard(counts)
    assert (own.frequency_hz, dbm(own.power, 30)) == pytest.approx(
        (300e3, FULL_DBM - 6.02 - 40), abs=0.5
    )
    assert -60 < 10 * np.log10(heard(counts, -400e3, -200e3).power / own.power) < -38.9
    assert dbm(heard(counts, -5e3, 5e3).power, 30) == pytest.approx(FULL_DBM - 50 - 40, abs=0.5)


def test_an_ideal_air_has_the_files_gains_and_nothing_but_the_tone():
    medium = air(ideal=True, noise_dbm=-116)
    play(medium, 0, tone(300e3))
    counts = listen(medium, 1, gain_db=46)
    assert medium.gain == pytest.approx(even().gain)
    assert heard(counts).frequency_hz == pytest.approx(300e3, abs=0.1)
    assert periodogram(counts, 2e6).between(-1e6, 250e3) < 1e-5 * heard(counts).power
    assert heard(listen(medium, 0), -1e6, 1e6) is None


def test_consecutive_blocks_are_one_stream():
    medium = air(drift_ppm=0, dc_spike=0, start_image_db=-400)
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
    assert (found.frequency_hz, dbm(found.power)) == pytest.approx(
        (200e3, FULL_DBM - 7.96 - 50), abs=0.1
    )
    assert np.mean(np.abs(counts) ** 2) == pytest.approx(found.power, rel=1e-3)


def test_a_waveform_that_is_not_cyclic_is_heard_once():
    medium = air(ideal=True)
    play(medium, 0, tone(300e3, samples=1000), cyclic=False)
    magnitude = np.abs(listen(medium, 1))
    assert magnitude[:1000].min() > 100 * magnitude[1000:].mean()


def test_blocks_that_are_not_cyclic_join_into_one_stream_across_two_crystals():
    medium = air(**EXACT_GAINS, dc_spike=0, image_db=-400, lo_leakage_db=-400)
    sent = tone(300_123, 0.3, 30_000) + tone(-654_321, 0.3, 30_000)
    play(medium, 0, sent[:3000], cyclic=False)
    blocks = [listen(medium, 1, 500)]
    for first in range(3000, 30_000, 3000):
        play(medium, 0, sent[first : first + 3000], cyclic=False)
        blocks += [listen(medium, 1, 1234), listen(medium, 1, 1700)]
    ratio = medium.radios[0].pace / medium.radios[1].pace
    stream = np.concatenate(blocks)
    tones = [tone((915e6 + hz) * ratio - 915e6, 1, len(stream)) for hz in (300_123, -654_321)]
    amplitudes, (residue,), *_ = np.linalg.lstsq(np.transpose(tones)[100:], stream[100:])
    due_dbm = 10 * np.log10(FULL_MW * 0.09 * medium.gain[1, 0])
    assert dbm(np.abs(amplitudes) ** 2) == pytest.approx([due_dbm] * 2, abs=0.02)
    assert residue < 1e-4 * np.sum(np.abs(stream) ** 2)


def test_a_listener_that_has_paused_goes_on_from_the_latest_block():
    medium = air(ideal=True)
    play(medium, 0, tone(300e3), cyclic=False)
    listen(medium, 1, 1000)
    play(medium, 0, tone(600e3), cyclic=False)
    assert heard(listen(medium, 1, 1000)).frequency_hz == pytest.approx(300e3, abs=100)
    medium.radios[1].pause()
    assert heard(listen(medium, 1, 1000)).frequency_hz == pytest.approx(600e3, abs=100)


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


def retune(medium, rate_hz):
    for radio in medium.radios:
        radio.tuning.rx_rate_hz = radio.tuning.tx_rate_hz = rate_hz


def test_a_crystal_sets_the_sample_clock_as_well_as_the_carrier():
    medium = air(drift_ppm=0)
    medium.radios[0].crystal_ppm, medium.radios[1].crystal_ppm = 20, -10
    retune(medium, 20e6)
    play(medium, 0, tone(-8e6, 0.4, rate_hz=20e6) + tone(8e6, 0.4, rate_hz=20e6))
    counts = listen(medium, 1, 2**16)
    low, high = (heard(counts, hz - 1e6, hz + 1e6, 20e6).frequency_hz for hz in (-8e6, 8e6))
    assert high - low - 16e6 == pytest.approx(16 * 30, abs=5)


def test_a_wide_waveform_meets_the_rooms_multipath_and_keeps_the_links_gain():
    medium = air(noise_dbm=-150, crystal_ppm=0, tilt_db=0, step_error_db=0, image_db=-400, **LINEAR)
    retune(medium, 20e6)
    bins = np.r_[-1600:0:4, 4:1601:4]
    spectrum = np.zeros(4000, complex)
    spectrum[bins] = 0.006 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(bins)))
    play(medium, 0, np.fft.ifft(spectrum, norm="forward"))
    power = np.abs(np.fft.fft(listen(medium, 1, 4000, 48), norm="forward")[bins]) ** 2
    gain = 10 ** (dbm(power, 48) / 10) / (FULL_MW * 0.006**2) / medium.gain[1, 0]
    response = medium.room.response(0, bins * 5e3, (-8e6, 8e6))[1, 0]
    assert gain == pytest.approx(np.abs(response) ** 2, rel=0.03)
    assert gain.mean() == pytest.approx(1, abs=0.01)
    assert gain.max() > 1.3 * gain.min()


def test_each_capture_has_the_rooms_gain_of_its_slot_and_the_errors_of_both_steps():
    medium = air(movement_db=2.2, warm_up_s=1, tilt_db=0, delay_spread_ns=0, dc_spike=0, **LINEAR)
    room = medium.room
    steps = room.tx_step_error(0)[0] * room.rx_step_error(30)[1]
    for slot in range(40):
        play(medium, 0, tone(300e3))
        due_mw = FULL_MW * 0.25 * steps * (medium.gain * room.change(slot * timing.slot_s()))[1, 0]
        found = heard(listen(medium, 1, gain_db=30))
        assert dbm(found.power, 30) == pytest.approx(10 * np.log10(due_mw), abs=0.02)


def test_bursts_begin_and_end_within_a_capture_at_the_rooms_level():
    medium = air(ideal=True, burst_share=0.3)
    power = np.abs(listen(medium, 1, 200_000, gain_db=45)).reshape(100, -1) ** 2
    due_mw = medium.room.wifi.mean_mw_per_hz(np.arange(100) * 1e-3, 1e-3)[:, 1] * 2e6
    loud = due_mw > 1e-8
    assert 10 < loud.sum() < 60
    assert dbm(power.mean(axis=1)[loud], 45) == pytest.approx(10 * np.log10(due_mw[loud]), abs=0.6)
    assert dbm(power.mean(axis=1)[due_mw == 0], 45).max() < -97


def test_the_clock_counts_slots_further_captures_and_planning():
    medium = air(even(3))
    for _ in range(timing.SLOTS + 1):
        play(medium, 0, tone(300e3))
        listen(medium, 1)
        medium.radios[2].play(None)  # It was not sending, so this begins no slot.
        listen(medium, 2)
    assert medium.clock.slot_start_s == pytest.approx(0.11)

    listen(medium, 1, 20_000)
    listen(medium, 1)  # It begins 24,096 samples after the slot's first.
    medium.radios[0].play(None)
    medium.radios[0].tuning.tx_lo_on = False
    play(medium, 1, tone(300e3))
    listen(medium, 0)
    due_s = 0.11 + timing.slot_s() + 24_096 / 2e6 + timing.planning_s(3)
    assert medium.clock.slot_start_s == pytest.approx(due_s)


def test_no_capture_waits_for_the_compiler():
    _compile_loops.cache_clear()
    medium = air(even(3), junk_samples=100)
    assert _compile_loops.cache_info().currsize
    play(medium, 0, tone(300e3))
    play(medium, 1, tone(300e3), cyclic=False)
    listen(medium, 2)
    for loop in lines._weigh, lines._spread, flaws._compress, front_end._convert:
        assert len(loop.signatures) == 1


def test_too_many_radios_are_refused():
    with pytest.raises(InputError, match="up to 200 radios"):
        air(even(201))
