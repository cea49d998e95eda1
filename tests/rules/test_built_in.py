"""The built-in rules simulated, against ``mean`` and known answers."""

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


@pytest.mark.parametrize("keys", [{}, {"tones": "shared", "bins": 2000, "weights": "live"}])
def test_zoom_holds_among_people(keys):
    values = {"values": [-240, -30, -100, -180, -60], "range": (-250, 250), "gains": even(5)}
    room = {"channel": "bench", "room": "people", "noise_dbm": -110, "rounds": 150}
    assert share(rule="zoom", realizations=4, **room, **values, **keys) < 0.02


def tracked(rows, **keys):
    room = {"channel": "bench", "room": "people", "noise_dbm": -110, "realizations": 1}
    series = [("time", *even(5).nodes), *rows]
    keys = {"gains": even(5), "series": series, "range": (15, 35)} | room | keys
    return airmean.simulate(airmean.load_experiment(**keys)).best


def test_track_follows_a_step_in_one_reading_within_60_rounds():
    curves = tracked([(0, 19, 21, 20, 24, 21), (11, 29, 21, 20, 24, 21)], rounds=180).curves
    step = np.flatnonzero(curves.moving_mean > 22)[0]
    assert curves.trajectory[step - 1] == pytest.approx(21, abs=0.1)
    assert curves.trajectory[step + 60 :] == pytest.approx(23, abs=0.1)


def test_track_keeps_the_mean_while_an_estimate_is_held_at_the_edge_of_the_range():
    rows = [(0, 15, 35, 35, 35, 35), (5, 35, 35, 35, 35, 35), (10, 15, 35, 35, 35, 35)]
    assert tracked(rows, rounds=160).curves.final_values == pytest.approx(31, abs=0.2)


def test_tracks_steps_follow_the_change_rate_and_not_the_readings():
    plan = tracked([(0, 19, 21, 20, 24, 21), (9, 20, 21, 20, 24, 21)], rounds=5).plan
    rows = [(0, 15, 35, 20, 24, 21), (9, 30, 21, 20, 24, 21)]
    assert {*plan.zeta} == {*tracked(rows, rounds=5).plan.zeta} and len({*plan.eta}) == 1
    slow, fast = (tracked(rows, rounds=5, change_rate=rate).plan for rate in (0.002, 0.05))
    assert slow.zeta[0] < plan.zeta[0] and fast.zeta[0] > 2 * slow.zeta[0]


def test_track_gives_the_same_node_by_node_as_for_all_nodes_at_once():
    class Own(airmean.Track):
        pass

    rows = [(0, 19, 21, 20, 24, 21), (1, 29, 21, 20, 24, 21)]
    own, built_in = (tracked(rows, rounds=30, rule=rule).curves for rule in (Own(), "track"))
    assert (own.trajectory == built_in.trajectory).all()
