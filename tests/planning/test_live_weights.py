"""The truth here is the paper's update, run without noise on values that the weights never see."""

import numpy as np
import pytest

import airmean
from airmean.core.schedule import duty_cycle
from airmean.planning.live_weights import LiveWeights

ROUNDS = 150


def dense(nodes=7):
    gain_db = np.random.default_rng(0).uniform(-75, -50, (nodes, nodes))
    return airmean.Network.from_db((gain_db + gain_db.T) / 2)


def chain(nodes=5):
    apart = np.abs(np.subtract.outer(range(nodes), range(nodes)))
    return airmean.Network.from_db(np.where(apart == 1, -60.0, -np.inf))


def planned(network):
    channel = airmean.Channel("bench", noise_dbm=-110, bench=airmean.BenchModel(movement_db=2))
    plan = airmean.make_plan(network, channel, rounds=ROUNDS, alpha_max=0.5)
    noise_mw = channel.noise_power(network.size)
    return plan, noise_mw, LiveWeights(plan, network.gain, noise_mw, duty_cycle(network.size))


def shares_of_start(network, *, live):
    """Give the bias and the disagreement that are left, on links that move by 2 dB."""
    (plan, noise_mw, weights), rng = planned(network), np.random.default_rng(1)
    start = x = rng.uniform(-1, 1, (network.size, 200))
    for number in range(1, ROUNDS + 1):
        halves = plan.halves_in(number, seed=0)
        gain = network.gain * 10 ** rng.normal(0, 0.2, network.gain.shape)
        gamma = weights.gamma(number, gain, 0.0, halves, noise_mw) if live else plan.gamma
        weights.commit()
        heard = gamma[:, None] * gain * plan.alpha * (halves[:, None] != halves)
        step = (heard @ x - heard.sum(axis=1)[:, None] * x) / duty_cycle(network.size)
        x = x + plan.zeta[number - 1] * step - plan.eta[number - 1] * (x - start)
    bias = np.sqrt(np.mean((x.mean(axis=0) - start.mean(axis=0)) ** 2))
    return bias / start.std(), x.std(axis=0).mean() / start.std()


@pytest.mark.parametrize("network", [dense(), chain()], ids=["dense", "four hops"])
def test_they_keep_the_mean_that_the_plans_gamma_loses(network):
    bias, disagreement = shares_of_start(network, live=True)
    assert bias < 2e-3 and disagreement < 1e-2
    assert shares_of_start(network, live=False)[0] > 10 * bias


def test_a_void_round_leaves_no_mark():
    network = dense()
    (plan, noise_mw, troubled), (*_, calm) = planned(network), planned(network)
    halves = plan.halves_in(1, seed=0)
    troubled.gamma(1, 9 * network.gain, 0.0, halves, 100 * noise_mw)
    found = [each.gamma(1, network.gain, 0.0, halves, noise_mw) for each in (troubled, calm)]
    assert np.array_equal(*found)


def test_a_listener_in_a_burst_is_turned_down():
    network = dense()
    plan, noise_mw, weights = planned(network)
    halves, jammed_mw = plan.halves_in(1, seed=0), noise_mw * np.append(1e8, np.ones(6))
    calm, jammed = (weights.gamma(1, network.gain, 0.0, halves, mw) for mw in (noise_mw, jammed_mw))
    assert jammed[0] < calm[0] / 10
