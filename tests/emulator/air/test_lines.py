"""Synthesis against the sum that defines it, and noise against its distribution."""

import numpy as np
import pytest
from scipy import stats

from airmean.emulator.air.lines import analyse, synthesise, white_noise


@pytest.mark.parametrize("count", [1, 7, 1000, 4608])
def test_synthesis_errs_by_less_than_75_db(count):
    rng = np.random.default_rng(count)
    cycles = np.r_[rng.uniform(-0.5, 0.5, 200), 0, -0.4999999, 0.4999999, -1e-9]
    amplitudes = np.exp(2j * np.pi * rng.random(len(cycles))).astype(np.complex64)
    exact = np.exp(2j * np.pi * np.outer(10**7 + np.arange(count), cycles)) @ amplitudes
    sender, first, group = np.zeros(len(cycles), int), np.array([1e7]), np.array([1])
    empty, found = synthesise(cycles, amplitudes, sender, first, group, count)
    assert not empty.any()
    error = found - exact
    assert np.mean(np.abs(error) ** 2) < 10**-7.5 * len(cycles)


def test_analysis_keeps_the_lines_over_the_floor_and_the_power_of_the_rest():
    cycles, amplitudes = np.array([0.1, 0.2, -0.25]), np.array([1, 1e-3, 0.5j])
    waveform = np.exp(2j * np.pi * np.outer(np.arange(100), cycles)) @ amplitudes
    found_cycles, found_amplitudes, rest = analyse(np.fft.fft(waveform, norm="forward"), 1e-4)
    assert found_cycles == pytest.approx([0.1, -0.25])
    assert found_amplitudes == pytest.approx([1, 0.5j], abs=1e-6)
    assert rest == pytest.approx(1e-6, rel=1e-3)


def test_noise_is_gaussian_with_the_power_asked_for():
    noise = white_noise(np.random.default_rng(0), 8.0, 50_000)
    for rail in noise.real, noise.imag:
        assert stats.kstest(rail / 2, "norm").pvalue > 0.01
    assert abs(np.mean(noise**2)) < 0.15
