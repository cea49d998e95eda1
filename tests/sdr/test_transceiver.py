"""What a listener measures, on radios with every flaw that users report."""

import numpy as np
import pytest

from airmean.core.consensus import CODEBOOK, combine, encode
from airmean.core.schedule import splits
from airmean.model import orders
from airmean.sdr.radio import ClippingError, RadioError
from airmean.sdr.transceiver import Transceiver
from tests.sdr.rig import CARRIER_HZ, SERVERS, SIGNAL, air, even, opened, rig, uneven

pytestmark = pytest.mark.parametrize("kind", SERVERS)

UNEQUAL_MW = np.array([[1.6, 0.4], [0.3, 1.2]])


def errors(bench, sounding, power_mw=UNEQUAL_MW, rounds=3):
    """Give each round's relative errors in what two nodes hear, against the air's truth."""
    true_mw = bench.bench.air.gain @ power_mw
    heard_mw = np.array([bench.round(power_mw, [True, False]) for _ in range(rounds)])
    return (heard_mw - np.array(sounding.noise_mw)[:, None]) / true_mw - 1


def test_heard_energy_is_linear_in_sent_energy(kind):
    with rig(air(), kind) as bench:
        sounding = bench.sound()
        for state, alpha in zip(np.linspace(-1, 1, 9), np.geomspace(2, 2e-3, 9), strict=True):
            power_mw = alpha * encode(np.array([state, -state]))
            # The weakest of these is 20 dB over the noise, which one round does not average out.
            assert abs(errors(bench, sounding, power_mw, rounds=8).mean(axis=0)).max() < 0.01


@pytest.mark.parametrize(
    "flaw",
    [
        {"own_carrier_dbm": -17},  # 30 dB over the neighbour.
        {"lo_leakage_db": -10},
        {"dc_spike": 0.1},
        {"image_db": -30},
        {"junk_samples": 500},
        {"tilt_db": 2},
    ],
    ids=lambda flaw: next(iter(flaw)),
)
def test_a_gross_flaw_moves_the_energies_by_under_one_percent(kind, flaw):
    with rig(air(**flaw), kind) as bench:
        assert abs(errors(bench, bench.sound())).max() < 0.01


def test_junk_that_outlasts_the_settling_time_does_show(kind):
    with rig(air(junk_samples=2500), kind) as bench:
        assert abs(errors(bench, bench.sound())).max() > 0.1


@pytest.mark.parametrize("carrier_hz", [915e6, 2.4e9])
def test_opposite_crystals_that_drift_keep_their_energy_and_their_subcarrier(kind, carrier_hz):
    medium = air(drift_ppm=0)
    medium.radios[0].crystal_ppm, medium.radios[1].crystal_ppm = 25, -25
    with rig(medium, kind, carrier_hz) as bench:
        sounding = bench.sound()
        medium.radios[0].crystal_ppm += 10
        assert abs(errors(bench, sounding, rounds=20)).max() < 0.02
        for _ in range(20):
            heard_mw = bench.round(np.eye(2), [True, False])
            assert heard_mw[0, 0] < 1e-3 * heard_mw[0, 1]
            assert heard_mw[1, 1] < 1e-3 * heard_mw[1, 0]


@pytest.mark.parametrize("noise_dbm", [-70, -90])
def test_at_consensus_rounds_scatter_as_the_sounded_model_says(kind, noise_dbm):
    rng = np.random.default_rng(0)
    with rig(air(uneven(5), noise_dbm=noise_dbm), kind) as bench:
        sounding, scores = bench.sound(), []
        model, noise_mw = sounding.bench, np.array(sounding.noise_mw)
        for first in splits(5, seed=0, start=0, stop=28):
            states = np.full(5, rng.uniform(-1, 1))
            power_mw = sounding.power_mw * encode(states)
            gain = bench.bench.air.gain * (first[:, None] != first)
            total = gain @ power_mw
            variance = (
                model.overlap * (total**2 - gain**2 @ power_mw**2)
                + (2 * total + noise_mw[:, None]) * noise_mw[:, None] / model.noise_samples
                + (model.jitter * total) ** 2
            )
            combined = combine(bench.round(power_mw, first) - np.reshape(noise_mw, (-1, 1)), states)
            scores.append(combined / np.sqrt(variance @ (CODEBOOK - states[0]) ** 2))
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_round_costs_each_radio_the_same_for_5_nodes_as_for_20(kind):
    def calls_a_radio(nodes):
        with rig(air(even(nodes)), kind) as bench:
            for _ in range(2):  # The first round also opens buffers and powers oscillators up.
                before = bench.bench.calls
                bench.round(np.full((nodes, 2), 0.5), np.arange(nodes) % 2 == 0)
            return (bench.bench.calls - before) / nodes

    assert calls_a_radio(5) == calls_a_radio(20) <= 16


def test_a_clipped_capture_gives_no_reading(kind):
    with rig(air(), kind) as bench:
        bench.sound()
        bench.bench.air.gain *= 10
        with pytest.raises(ClippingError, match="clipped at an RX gain of"):
            bench.round(UNEQUAL_MW, [True, False])


def test_no_order_overrides_a_nodes_own_power_limit(kind):
    with kind(air()) as bench, opened(bench) as (radio, _):
        node = Transceiver(radio, SIGNAL, CARRIER_HZ, max_power_mw=0.1)
        for order in orders.SendPair(0.2, 0), orders.SendProbe(0.2):
            with pytest.raises(RadioError, match=r"asked for 0.2 mW, and its limit is 0.1"):
                node.execute(order)
        with pytest.raises(RadioError, match="more than the tone plan holds"):
            node.execute(orders.Calibration(0, 2, 0, 30, 5e5))
        assert bench.transmitting() == []
