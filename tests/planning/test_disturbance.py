"""The derived covariance against that of simulated rounds."""

import numpy as np
import pytest

from airmean import Channel, Network, Plan, ValueRange, monte_carlo
from airmean.core.mixing import balancing_gamma, laplacian
from airmean.planning.disturbance import Disturbance
from tests.planning.cases import lopsided

GAIN = lopsided(2, nodes=5) ** 0.3 * 1e-6
ALPHA = np.array([1.0, 2, 5, 3, 4])
GAMMA = balancing_gamma(GAIN, ALPHA) * 1e5
START = 0.2 + np.array([-0.2, 0.1, 0.15, -0.1, 0.05])


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [Channel(noise_dbm=-300), Channel(noise_dbm=-62), Channel("selective")],
    ids=["interference", "noise", "selective"],
)
def test_one_round_adds_the_derived_variance_to_the_mean_and_to_the_rest(channel):
    zeta, count = 0.2, 50_000
    nodes = tuple("abcde")
    (curves,) = monte_carlo(
        [Plan("one", nodes, ALPHA, GAMMA, [zeta], [0])],
        Network(nodes, GAIN),
        channel,
        START,
        value_range=ValueRange(-1, 1),
        realizations=count,
    )
    ce_squared = curves.final_ce**2 + count * curves.ce_sem[-1] ** 2
    rmse_squared = curves.final_rmse**2 + count * curves.rmse_sem[-1] ** 2

    air = Disturbance(GAIN, ALPHA, GAMMA, channel, rounds=1)
    added = air.interference(START[:, None])[:, 0] + air.noise(0.2) + air.lasting_interference(0.2)
    drifted = START - zeta * laplacian(air.weights) @ START
    assert ce_squared - rmse_squared == pytest.approx(zeta**2 * added[0], rel=0.08)
    assert rmse_squared == pytest.approx(drifted.var() + zeta**2 * added[1:].sum(), rel=0.01)
