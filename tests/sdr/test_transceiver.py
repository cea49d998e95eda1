"""What a listener measures, on radios with every flaw that users report."""

import numpy as np
import pytest

from airmean.core.consensus import CODEBOOK, combine, encode
from airmean.core.schedule import splits
from airmean.sdr import commands
from airmean.sdr.levels import PLUTO_LIMITS
from airmean.sdr.radio import ClippingError, RadioError
from airmean.sdr.transceiver import Transceiver
from tests.sdr.rig import SERVERS, air, even, opened, rig, steady, uneven, waveform_for

pytestmark = pytest.mark.parametrize("kind", SERVERS)

MAX_POWER_MW = PLUTO_LIMITS.max_power_mw
UNEQUAL = np.array([[[0.8, 0.2]], [[0.15, 0.6]]])


def errors(bench, shares=UNEQUAL, alpha_mw=MAX_POWER_MW, rounds=3):
    """Give each round's relative errors in what two nodes hear, against the air's truth."""
    true_mw = np.tensordot(bench.bench.air.gain, alpha_mw * shares, 1)
    heard_mw = np.array([bench.round(shares, alpha_mw, [True, False]) for _ in range(rounds)])
    return heard_mw / true_mw - 1


def test_heard_energy_is_linear_in_sent_energy(kind):
    with rig(steady(), kind) as bench:
        bench.sound()
        for state, alpha in zip(np.linspace(-1, 1, 9), np.geomspace(0.5, 2e-3, 9), strict=True):
            shares = encode(np.array([[state], [-state]]))
            # The weakest of these is 20 dB over the noise, which one round does not average out.
            assert abs(errors(bench, shares, alpha, rounds=8).mean(axis=0)).max() < 0.01


@pytest.mark.parametrize(
    "flaw",
    [
        {"own_carrier_dbm": -17},  # 30 dB over the neighbour.
        {"lo_leakage_db": -10},
        {"dc_spike": 0.1},
        {"image_db": -30},
        {"junk_samples": 500},
    ],
    ids=lambda flaw: next(iter(flaw)),
)
def test_a_gross_flaw_moves_the_energies_by_under_one_percent(kind, flaw):
    with rig(steady(**flaw), kind) as bench:
        bench.sound()
        assert abs(errors(bench, rounds=6).mean(axis=0)).max() < 0.01


def test_a_gross_tilt_moves_both_energies_alike(kind):
    with rig(steady(tilt_db=2), kind) as bench:
        bench.sound()
        assert abs(np.diff(errors(bench))).max() < 1e-3


def test_a_link_that_moves_between_the_slots_leaves_equal_shares_equal(kind):
    with rig(air(movement_db=2.2, tilt_db=1), kind) as bench:
        bench.sound()
        heard_mw = np.array(
            [bench.round(np.full((2, 1, 2), 0.5), 0.5, [True, False]) for _ in range(30)]
        )
    assert np.median(np.abs(np.diff(heard_mw)) / heard_mw.sum(-1, keepdims=True)) < 3e-4


def test_junk_that_outlasts_the_settling_time_does_show(kind):
    with rig(steady(junk_samples=2500), kind) as bench:
        bench.sound()
        assert abs(errors(bench)).max() > 0.1


@pytest.mark.parametrize("carrier_hz", [915e6, 2.4e9])
def test_opposite_crystals_that_drift_keep_their_energy_and_their_subcarrier(kind, carrier_hz):
    medium = steady(drift_ppm=0, tilt_db=0)  # A tilt would make the true gain depend on the place.
    medium.radios[0].crystal_ppm, medium.radios[1].crystal_ppm = 25, -25
    with rig(medium, kind, carrier_hz) as bench:
        bench.sound()
        medium.radios[0].crystal_ppm += 10
        assert abs(errors(bench, rounds=20)).max() < 0.005
        for _ in range(20):
            heard_mw = bench.round(np.eye(2)[:, None], MAX_POWER_MW, [True, False])[:, 0]
            assert heard_mw[0, 0] < 1e-3 * heard_mw[0, 1]
            assert heard_mw[1, 1] < 1e-3 * heard_mw[1, 0]


@pytest.mark.parametrize("noise_dbm", [-70, -90])
def test_at_consensus_rounds_scatter_as_the_sounded_model_says(kind, noise_dbm):
    rng = np.random.default_rng(0)
    with rig(steady(uneven(5), noise_dbm=noise_dbm), kind) as bench:
        sounding, scores = bench.sound(), []
        model, noise_mw = sounding.bench, np.array(sounding.noise_mw)
        for first in splits(5, seed=0, start=0, stop=28):
            states = np.full(5, rng.uniform(-1, 1))
            shares = encode(states)
            power_mw = sounding.power_mw * shares
            gain = bench.bench.air.gain * (first[:, None] != first)
            total = gain @ power_mw
            variance = (
                model.overlap * (total**2 - gain**2 @ power_mw**2)
                + (2 * total + noise_mw[:, None]) * noise_mw[:, None] / model.noise_samples
                + (model.jitter * total) ** 2
            )
            combined = combine(bench.round(shares[:, None], sounding.power_mw, first)[:, 0], states)
            scores.append(combined / np.sqrt(variance @ (CODEBOOK - states[0]) ** 2))
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_round_costs_each_radio_the_same_for_5_nodes_as_for_20(kind):
    def calls_a_radio(nodes):
        with rig(steady(even(nodes)), kind) as bench:
            bench.assume()
            for _ in range(2):  # The first round also opens buffers and powers oscillators up.
                before = bench.bench.calls
                bench.round(np.full((nodes, 1, 2), 0.5), 0.1, np.arange(nodes) % 2 == 0)
            return (bench.bench.calls - before) / nodes

    assert calls_a_radio(5) == calls_a_radio(20) <= 16


def test_a_clipped_capture_is_taken_again_at_a_lower_gain(kind):
    with rig(steady(), kind) as bench:
        sounded = bench.sound().calibrations[0].rx_gain_db
        bench.bench.air.gain *= 100
        assert abs(errors(bench, rounds=1)).max() < 0.01
        assert bench.reports[0].clipped
        assert bench.reports[0].rx_gain_db < sounded - 12
        assert abs(errors(bench)).max() < 0.01
        assert not bench.reports[0].clipped


def test_a_capture_that_clips_at_the_lowest_gain_gives_no_reading(kind):
    with rig(steady(), kind) as bench:
        bench.sound()
        bench.bench.air.gain *= 1e7
        with pytest.raises(ClippingError, match="clipped at its lowest RX gain"):
            errors(bench)


def test_no_order_overrides_a_nodes_own_power_limit(kind):
    own, turn = commands.Calibration(0, 2, 0, 30, 0.0), commands.SlotAssignment(1, 0, (0,))
    with kind(steady()) as bench, opened(bench) as (radio, _):
        node = Transceiver(radio, waveform_for(2), max_power_mw=0.1)
        for order in commands.SendTest(own, turn, 0.2), commands.SendProbe(0.2):
            with pytest.raises(RadioError, match=r"asked for 0.2 mW, and its limit is 0.1"):
                node.execute(order)
        for shares in [0.6, 0.6], [-0.1, 0.5], [np.nan, 0]:
            with pytest.raises(RadioError, match="fractions"):
                node.compose(np.array([shares]), 0.1, turn)
        with pytest.raises(RadioError, match="more than the tone plan holds"):
            node.execute(commands.Calibration(0, 2, 0, 30, 5e5))
        assert bench.transmitting() == []
