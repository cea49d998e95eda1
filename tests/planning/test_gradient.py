"""The search's gradient against central differences of its objective."""

import numpy as np
import pytest

from airmean import Channel, Network, random_network
from airmean.channel.settings import BenchModel
from airmean.planning.tuned import KNOTS, _Search
from tests.planning.cases import lopsided

ROUGH = BenchModel(
    overlap=0.01,
    jitter=0.03,
    gain_error=0.05,
    sounding_samples=10,
    movement_db=1,
    level_error_db=0.5,
    ripple=0.1,
)
LOPSIDED = Network(tuple("abcdef"), lopsided(3, nodes=6))


@pytest.mark.parametrize(
    ("network", "channel", "gamma_max", "weights"),
    [
        (random_network(5), Channel(), np.inf, "sounded"),
        (random_network(5), Channel(), 0.5, "sounded"),
        (random_network(24), Channel("paper", "half"), np.inf, "sounded"),
        (LOPSIDED, Channel("paper", "half", noise_dbm=-60), np.inf, "sounded"),
        (LOPSIDED, Channel("selective", "half"), np.inf, "sounded"),
        (LOPSIDED, Channel("bench", noise_dbm=-45, bench=ROUGH), np.inf, "sounded"),
        (LOPSIDED, Channel("bench", noise_dbm=-60, bench=ROUGH), np.inf, "live"),
    ],
    ids=["paper", "capped", "grouped", "noisy", "selective", "sounded", "live"],
)
def test_it_matches_central_differences(network, channel, gamma_max, weights):
    search = _Search(network, channel, 400, 5.0, gamma_max, weights)
    rng, knots = np.random.default_rng(0), len(KNOTS)
    point = np.concatenate(
        [-2 * rng.random(network.size), -1 - 3 * rng.random(knots), rng.random(knots)]
    )
    _, gradient = search.loss_and_gradient(point)
    expected = [
        (search.loss_and_gradient(point + nudge)[0] - search.loss_and_gradient(point - nudge)[0])
        / 2e-6
        for nudge in 1e-6 * np.eye(len(point))
    ]
    assert np.abs(gradient[: network.size]).max() > 1e-3
    assert gradient == pytest.approx(expected, rel=1e-3, abs=1e-6)
