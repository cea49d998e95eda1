"""``tdma``, ``zoom`` and ``Learner`` simulated, against ``mean`` and known optima."""

import numpy as np
import pytest

import airmean
from tests.sdr.rig import even


def share(**keys):
    results = airmean.simulate(airmean.load_experiment(**{"realizations": 16} | keys))
    return results.best.curves.final_ce / results.initial_ce


@pytest.mark.parametrize("channel", ["paper", "selective", "bench"])
def test_among_six_nodes_that_hear_each_other_tdma_ends_ten_times_below_mean(channel):
    keys = {"gains": even(6, -55), "channel": channel, "rounds": 120}
    assert share(rule="tdma", **keys) < share(**keys) / 10


@pytest.mark.parametrize("duplex", ["full", "half"])
def test_tdma_relays_a_vector_over_five_hops(duplex):
    apart = np.abs(np.subtract.outer(range(6), range(6)))
    chain = airmean.Network.from_db(np.where(apart == 1, -55.0, -np.inf))
    values = np.random.default_rng(0).uniform(0, 1, (6, 3))
    assert share(rule="tdma", gains=chain, values=values, duplex=duplex, rounds=200) < 1e-3


def test_under_tdma_one_node_sends_at_a_time():
    senders = []

    class Watched(airmean.Tdma):
        def send(self, state, node):
            shares = super().send(state, node)
            senders.extend([node.round] * bool(shares.any()))
            return shares

    share(rule=Watched(), nodes=7, rounds=90)
    assert 45 < len(senders) == len(set(senders))


def test_with_more_nodes_than_rounds_the_air_beats_tdma():
    keys = {"gains": even(70, -60), "rounds": 20, "values": np.linspace(0, 1, 70) ** 4}
    assert share(**keys) < share(rule="tdma", **keys) / 2


@pytest.mark.parametrize(
    "keys", [{"channel": "selective", "rounds": 1500}, {"tones": "shared", "rounds": 300}]
)
def test_zoom_beats_the_papers_code_where_the_subcarriers_fade_apart(keys):
    assert share(rule="zoom", nodes=6, **keys) < share(nodes=6, **keys) / 2


def test_a_rule_with_a_plan_of_its_own_refuses_another():
    with pytest.raises(airmean.AirmeanError, match="leave out --scheme"):
        share(rule="zoom", scheme="dpgd", nodes=3, rounds=10)


def test_a_learner_finds_the_least_squares_fit_of_data_that_no_node_has_whole():
    rng = np.random.default_rng(0)
    # Two rows each cannot determine four weights.
    inputs, outputs = rng.normal(size=(5, 2, 4)), rng.normal(size=(5, 2))

    def gradient(weights, node):
        own = inputs[node.index]
        return own.T @ (own @ weights - outputs[node.index])

    rule = airmean.Learner(gradient, np.zeros(4), learning_rate=0.05, bound=2)
    keys = {"channel": "bench", "noise_dbm": -110, "rounds": 400, "realizations": 1}
    experiment = airmean.load_experiment(rule=rule, gains=even(5), range=(-2, 2), **keys)
    best = np.linalg.lstsq(inputs.reshape(-1, 4), outputs.ravel())[0]
    found = airmean.simulate(experiment).best.curves.final_values
    assert found == pytest.approx(np.tile(best, (5, 1)), abs=0.03)


def test_a_gradient_of_the_wrong_shape_is_named():
    rule = airmean.Learner(lambda weights, node: np.zeros(3), np.zeros(4))
    with pytest.raises(airmean.RuleError, match=r"shape \(3,\), not \(4,\)"):
        share(rule=rule, nodes=2, rounds=5)
