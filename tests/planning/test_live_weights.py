"""The truth here is the paper's update, run without noise on values that the weights never see."""

import numpy as np
import pytest

import airmean
from airmean.core.schedule import duty_cycle, splits
from airmean.planning.live_weights import LiveWeights, Totals, pilot_turns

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


@pytest.mark.parametrize(("nodes", "pilots"), [(6, 1), (6, 3), (16, 2), (50, 8)])
def test_every_node_gets_its_turn_to_send_a_pilot(nodes, pilots):
    turns = np.zeros(nodes)
    for number, first in enumerate(splits(nodes, seed=0, start=0, stop=400), 1):
        for senders in np.flatnonzero(first), np.flatnonzero(~first):
            chosen = senders[pilot_turns(number, senders, nodes, pilots)]
            assert len(set(chosen)) == min(pilots, len(senders))
            turns[chosen] += 1
    assert turns.min() > 0.75 * turns.max()


def test_one_pilot_and_the_totals_keep_the_mean_better_than_either_no_pilot_or_no_totals():
    network, biases = dense(10), {}
    plan, noise_mw, _ = planned(network)
    for knows in "nothing", "a pilot", "the totals too":
        weights = LiveWeights(plan, network.gain, noise_mw, duty_cycle(10))
        rng, transfer = np.random.default_rng(1), np.eye(10)
        moved_db = rng.normal(0, 2, (30, 10, 10))
        for number in range(1, ROUNDS + 1):
            halves = plan.halves_in(number, seed=0)
            moved_db = 0.7 * moved_db + rng.normal(0, 2 * 0.51**0.5, moved_db.shape)
            gain = network.gain * 10 ** (moved_db / 10) * (halves[:, None] != halves)
            measured = np.full_like(gain, np.nan)
            for senders in np.flatnonzero(halves), np.flatnonzero(~halves):
                chosen = senders[pilot_turns(number, senders, 10, 1)]
                measured[..., chosen] = gain[..., chosen]
            total_mw, gamma = gain @ plan.alpha, plan.gamma
            if knows != "nothing":
                totals = Totals(total_mw, (0.01 * total_mw) ** 2) if "totals" in knows else None
                gamma = weights.gamma(number, measured, 0.0, halves, noise_mw, totals)
                weights.commit()
            heard = gamma[..., None] * gain * plan.alpha / duty_cycle(10)
            step = heard @ transfer - heard.sum(axis=-1, keepdims=True) * transfer
            pull = plan.eta[number - 1] * (transfer - np.eye(10))
            transfer = transfer + plan.zeta[number - 1] * step - pull
        biases[knows] = np.sqrt(np.mean((transfer.sum(axis=-2) - 1) ** 2))
    assert biases["the totals too"] < 0.7 * min(biases["nothing"], biases["a pilot"]), biases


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
