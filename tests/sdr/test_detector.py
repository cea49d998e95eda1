import numpy as np
import pytest
from scipy.signal.windows import tukey

from airmean.sdr.detector import Window, periodogram
from airmean.sdr.levels import from_words
from tests.sdr.rig import tone


def recording(measured, name):
    return from_words(np.fromfile(measured / "iq" / f"{name}.sigmf-data", "<i2"))


def noise(rng, samples=4096):
    return rng.standard_normal(2 * samples).view(complex) / np.sqrt(2)


@pytest.mark.parametrize("samples", [4096, 22_528])
def test_it_finds_a_real_plutos_tone(measured, samples):
    spectrum = periodogram(recording(measured, "tone")[10_240:][:samples], 3e6)
    found = spectrum.find_tone(10e3, 1.2e6)
    assert found.frequency_hz == pytest.approx(100_021, abs=50)
    for power in found.power, spectrum.between(50e3, 150e3):
        assert 10 * np.log10(power / 617.9**2) == pytest.approx(0, abs=0.2)


def test_it_finds_no_signal_in_real_noise(measured):
    counts = recording(measured, "noise_only")
    for capture in counts, *counts[: 18 * 4096].reshape(18, -1):
        spectrum = periodogram(capture, 640e3)
        for low_hz in np.linspace(-320e3, 210e3, 12):  # Bands as wide as a sounding searches.
            assert spectrum.find_tone(low_hz, low_hz + 110e3) is None
    assert periodogram(counts, 640e3).between(-320e3, 320e3) == pytest.approx(13.6, rel=0.02)


@pytest.mark.parametrize("frequency_hz", 300e3 + np.linspace(0, 488, 5))
def test_a_tone_between_bins_keeps_its_power_and_stays_in_its_band(frequency_hz):
    spectrum = periodogram(tone(frequency_hz, 3.0, 4096), 2e6)
    assert spectrum.between(250e3, 350e3) == pytest.approx(9, rel=1e-6)
    assert spectrum.between(350e3, 550e3) < 9e-8
    assert spectrum.find_tone(0, 1e6).frequency_hz == pytest.approx(frequency_hz, abs=1)


def test_the_scatter_of_a_bands_noise_is_what_the_model_counts_on():
    rng = np.random.default_rng(0)
    powers = [periodogram(noise(rng), 2e6).between(200e3, 400e3) for _ in range(2000)]
    assert np.mean(powers) == pytest.approx(0.1, rel=0.005)
    assert np.mean(powers) ** 2 / np.var(powers) == pytest.approx(
        4096 * 0.1 / Window(4096).waste, rel=0.1
    )


def test_a_tone_under_the_noise_is_found_and_noise_alone_is_not():
    rng = np.random.default_rng(1)
    for _ in range(100):
        assert periodogram(noise(rng), 2e6).find_tone(400e3, 410e3) is None
        found = periodogram(noise(rng) + tone(431e3, 0.2, 4096), 2e6).find_tone(375e3, 485e3)
        assert found.frequency_hz == pytest.approx(431e3, abs=250)


@pytest.mark.parametrize(("beta", "apart"), [(None, 40), (7, 4), (7, 8), (8, 6), (12, 12)])
def test_a_windows_stated_leak_is_of_the_real_ones_order(beta, apart):
    bin_hz, leaks = 2e6 / 4096, []
    for off_hz in np.linspace(-0.5, 0.5, 11) * bin_hz:
        spectrum = periodogram(tone(300e3 + off_hz, 1.0, 4096), 2e6, Window(4096, beta))
        leaks.append(spectrum.between(300e3 + apart / 2 * bin_hz, 300e3 + 1.5 * apart * bin_hz))
    assert np.mean(leaks) < Window(4096, beta).leak(apart) < 100 * np.mean(leaks) + 2e-8


def test_the_window_is_tukeys():
    reference = tukey(2 * 256 + 1, 0.5)[1::2]
    assert Window(256).shape == pytest.approx(reference / np.sqrt(np.mean(reference**2)))
