"""Links, crystals and levels as followed during rounds, against the air's truth."""

import numpy as np
import pytest

from airmean.core.consensus import encode
from airmean.core.schedule import splits
from airmean.sdr.commands import MeasurementReport
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.tracking import Headroom
from tests.sdr.rig import even, rig, steady, uneven

ALPHA_MW = 0.08


def halves(nodes, rounds):
    return splits(nodes, seed=0, start=0, stop=rounds)


def across(first):
    return first[:, None] != first


def shares_for(nodes, size, seed):
    return encode(np.random.default_rng(seed).uniform(-1, 1, (nodes, size)))


def crystal_spread_hz(bench):
    pairs = zip(bench.tracker.calibrations, bench.bench.air.radios, strict=True)
    return np.ptp([own.offset_hz - 915 * radio.error_ppm for own, radio in pairs])


@pytest.mark.parametrize("nodes", [5, pytest.param(50, marks=pytest.mark.slow)])
def test_a_rounds_gains_are_those_of_that_round_and_explain_its_energies(nodes):
    medium, rng = steady(uneven(nodes), tilt_db=0, noise_dbm=-120), np.random.default_rng(0)
    with rig(medium) as bench:
        bench.assume(rx_gain_db=34)
        for number, first in enumerate(halves(nodes, 3)):
            medium.gain *= rng.uniform(0.5, 1.5, medium.gain.shape)
            shares = shares_for(nodes, 1, number)
            heard_mw = bench.round(shares, 0.5, first)
            assert (np.isfinite(bench.gain) == across(first)).all()
            true = medium.gain * across(first)
            gain = np.nan_to_num(bench.gain)
            assert (np.abs(gain - true).sum(axis=1) / true.sum(axis=1)).max() < 5e-3
            errors_mw = heard_mw - np.tensordot(gain, 0.5 * shares, 1)
            assert (np.abs(errors_mw) < 5e-3 * heard_mw.sum(axis=2, keepdims=True)).all()


@pytest.mark.parametrize("mode", [{}, {"tones": "shared", "bins": 100, "pilots": 2}], ids=str)
def test_the_stated_variance_is_the_real_one(mode):
    medium, scores = steady(uneven(6), noise_dbm=-80, tilt_db=0), []
    with rig(medium, **mode) as bench:
        bench.assume()
        for number, first in enumerate(halves(6, 14)):
            bench.round(shares_for(6, 1, number), ALPHA_MW, first)
            scores.append((bench.gain - medium.gain) / np.sqrt(bench.variance))
    assert np.sqrt(np.nanmean(np.square(scores))) == pytest.approx(1, abs=0.2)
    assert abs(np.nanmean(scores)) < 0.2


def test_gains_hold_nothing_of_the_values():
    def gains(seed):
        with rig(steady(even(4), tilt_db=2)) as bench:
            bench.assume()
            bench.round(shares_for(4, 1, seed), 0.5, halves(4, 1)[0])
            return bench.gain

    assert gains(1) == pytest.approx(gains(2), rel=1e-3, nan_ok=True)


def test_a_quiet_sender_is_measured_and_a_silent_one_is_not():
    medium, first = steady(even(4), tilt_db=0), np.array([True, True, False, False])
    shares = np.array([[[0, 0]], [[0.05, 0.02]], [[1, 0]], [[0, 0]]])
    with rig(medium) as bench:
        bench.assume()
        heard_mw = bench.round(shares, 0.5, first)
    expected = np.where(across(first) & shares.any(axis=(1, 2)), medium.gain, np.nan)
    assert bench.gain == pytest.approx(expected, rel=5e-3, nan_ok=True)
    assert abs(heard_mw[0, 0, 1]) < 1e-5 * heard_mw[0, 0, 0]


@pytest.mark.parametrize("size", [2, 33, 300])
def test_each_entry_of_a_vector_arrives_as_itself(size):
    medium = steady(even(5), tilt_db=0, start_image_db=-45)  # The radios have settled.
    with rig(medium, size=size) as bench:
        bench.assume(rx_gain_db=35)
        for number, first in enumerate(halves(5, 3)):
            shares, true = shares_for(5, size, number), medium.gain * across(first)
            errors = bench.round(shares, ALPHA_MW, first) - np.tensordot(true, ALPHA_MW * shares, 1)
            errors /= ALPHA_MW * true.sum(axis=1)[:, None, None]
            assert np.sqrt(np.mean(errors**2)) < 0.01
            stated = np.sqrt(np.nan_to_num(bench.variance))
            assert (np.abs(np.nan_to_num(bench.gain) - true) <= 4 * stated).all()
            if size > 2:  # With one pair, nothing averages out the beat of neighbouring senders.
                assert np.nan_to_num(bench.gain) == pytest.approx(true, rel=0.015)


@pytest.mark.slow
def test_nothing_pulls_a_vector_towards_the_middle_of_its_range():
    """A pull of 1e-4 a round would cost a run of 300 rounds about half a percent."""
    pulls = []
    with rig(steady(even(5), tilt_db=0), size=2048) as bench:
        bench.assume(rx_gain_db=35)
        for number, first in enumerate(halves(5, 14)):
            shares = np.repeat(shares_for(1, 2048, number), 5, axis=0)
            heard_mw = bench.round(shares, ALPHA_MW, first)
            change = heard_mw[..., 0] / heard_mw.sum(axis=2) - shares[..., 0]
            pulls.append(np.mean(change * (shares[..., 0] - 0.5)) / shares[..., 0].var())
    assert abs(np.mean(pulls)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "tones", "bins"),
    [
        (1, "spread", 1),
        (1, "shared", 1),
        (1, "shared", 2000),
        (200, "spread", 1),
        (200, "shared", 1),
    ],
)
def test_crystals_are_followed_as_they_drift_by_many_bins(size, tones, bins):
    medium = steady(uneven(4), drift_ppm=0)
    with rig(medium, size=size, tones=tones, bins=bins) as bench:
        bench.assume()
        bin_hz = bench.waveform.signal.bin_hz
        for number, first in enumerate(halves(4, 40)):
            for radio, rate in zip(medium.radios, [-1, -0.2, 0.5, 1], strict=True):
                radio.crystal_ppm += 0.1 * rate * bin_hz / 915
            bench.round(shares_for(4, size, number), ALPHA_MW, first)
        assert crystal_spread_hz(bench) < bin_hz


def test_retuning_finds_crystals_that_jumped_in_a_pause():
    medium = steady(even(3), drift_ppm=0)
    with rig(medium) as bench:
        bench.assume()
        medium.radios[1].crystal_ppm += 4
        bench.tracker.retune(bench.ask)
        assert crystal_spread_hz(bench) < 50
        assert bench.bench.transmitting() == []


def test_shared_tones_interfere_as_the_model_says_and_give_no_gains():
    medium, ratios = steady(even(6), gain_spread_db=0), []
    with rig(medium, tones="shared") as bench:
        bench.assume()
        for first in halves(6, 28):
            each_mw = medium.gain * across(first) * 0.25
            errors = bench.round(np.full((6, 1, 2), 0.5), 0.5, first)[:, 0].T - each_mw.sum(axis=1)
            ratios.append(
                [np.mean(errors**2), np.mean(each_mw.sum(axis=1) ** 2 - (each_mw**2).sum(axis=1))]
            )
            assert np.isnan(bench.gain).all()
    variance, products = np.mean(ratios, axis=0)
    assert variance / products == pytest.approx(nominal_bench(bench.waveform).overlap, rel=0.3)


def test_a_burst_in_one_capture_is_seen_and_outweighed(monkeypatch):
    medium, first = steady(even(2), tilt_db=0), [True, False]
    shares = shares_for(2, 1, 0)
    with rig(medium) as bench:
        bench.assume()
        radio, rng = bench.radios[0], np.random.default_rng(0)
        capture, calls = radio.receive, iter(range(100))

        def hit(gain_db):
            counts = capture(gain_db)
            burst = rng.normal(0, 8 * np.abs(counts).mean(), 2 * len(counts)).view(complex)
            return counts + burst * (next(calls) % 2)

        bench.round(shares, 0.5, first)
        quiet_mw = bench.reports[0].noise_mw
        monkeypatch.setattr(radio, "receive", hit)
        heard_mw = np.array([bench.round(shares, 0.5, first)[0] for _ in range(5)])
    assert bench.reports[0].noise_mw > 10 * quiet_mw  # What a report counts as a burst.
    errors = heard_mw / (0.5 * medium.gain[0, 1]) - shares[1]
    assert np.abs(errors).max() < 0.005


@pytest.mark.parametrize("may_rise", [False, True])
def test_the_rx_gain_keeps_its_headroom_and_leaves_the_sounded_one_only_for_cause(may_rise):
    headroom = Headroom(30, may_rise=may_rise)

    def settle(level_db, rounds):
        for _ in range(rounds):
            peak = min(0.45 * 10 ** ((level_db + headroom.gain_db - 30) / 20), 0.99)
            report = {"power_mw": (), "error_mw": (), "offset_hz": ()}
            headroom.follow(
                MeasurementReport(noise_mw=0, peak=peak, rx_gain_db=headroom.gain_db, **report)
            )
        return headroom.gain_db

    assert [settle(level_db, 40) for level_db in (-6, 3)] == [30, 30]
    assert settle(5.5, 1) == 24
    assert settle(0, 5) == 30
    assert settle(-25.5, 40) == (49 if may_rise else 30)
