"""The compiled engine against the plain core in float64, given the same draws."""

from dataclasses import replace

import numpy as np
import pytest

from airmean.channel.channel import Channel
from airmean.core.metrics import errors_of
from airmean.core.network import Network
from airmean.sim.engine.simd import LANES
from tests.sim.cases import (
    IDEAL_BENCH,
    every_channel,
    lopsided_network,
    rough_channel,
    simulate,
    spread_states,
    uneven_plan,
)
from tests.sim.reference import replay_draws, run_plan


def assert_agrees(plan, network, channel, *, within=2e-6, realizations=LANES):
    start = spread_states(network.size)
    (curves,) = simulate([plan], network, channel, start, realizations=realizations, seed=7)
    draws = replay_draws(plan, network.gain, channel, seed=7)
    rounds = run_plan(plan, network.gain, channel, np.tile(start, (LANES, 1)), draws, seed=7)
    states = np.array(list(rounds))[curves.rounds[1:] - 1, :realizations]

    def close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=0, atol=within)

    close(curves.trajectory[1:], states[:, 0, :64])
    close(curves.final_values, states[-1, 0])
    ce, rmse = errors_of(states[..., None], start.mean())
    for mean, sem, errors in (curves.ce, curves.ce_sem, ce), (curves.rmse, curves.rmse_sem, rmse):
        close(mean[1:], errors.mean(axis=1))
        close(sem[1:], errors.std(axis=1, ddof=1) / np.sqrt(realizations))
    return states


@every_channel
@pytest.mark.parametrize(("nodes", "rounds"), [(2, 100), (7, 300), (140, 4)])
def test_agrees_round_by_round(kind, duplex, nodes, rounds):
    network = lopsided_network(nodes)
    assert_agrees(uneven_plan(network, rounds), network, rough_channel(kind, duplex, nodes))


def test_spare_lanes_do_not_count():
    network = lopsided_network(5)
    assert_agrees(uneven_plan(network, 50), network, Channel(), realizations=3)


@every_channel
def test_agrees_when_states_hit_their_limits(kind, duplex):
    network = lopsided_network(5)
    plan = uneven_plan(network, 3, step=1.0)
    states = assert_agrees(plan, network, rough_channel(kind, duplex, 5, -55), within=2e-5)
    assert states.min() == -1
    assert states.max() == 1


@every_channel
@pytest.mark.parametrize("level_db", [-300, -180, 60])
def test_agrees_at_any_scale_of_gains(kind, duplex, level_db):
    network = lopsided_network(5, level_db=level_db)
    channel = rough_channel(kind, duplex, 5, level_db - 10)
    assert_agrees(uneven_plan(network, 50), network, channel)


@every_channel
def test_a_node_120_db_weaker_than_the_rest_is_served_as_well(kind, duplex):
    gain = lopsided_network(5, missing=0).gain
    gain[0] *= 1e-12
    gain[:, 0] *= 1e-12
    network = Network(tuple("abcde"), gain)
    assert_agrees(uneven_plan(network, 50), network, rough_channel(kind, duplex, 5, -200))


def test_steps_below_the_precision_of_float32_add_up():
    network = lopsided_network(4)
    plan = uneven_plan(network, 3000, step=1e-8, pull=0)
    states = assert_agrees(plan, network, Channel("bench", bench=IDEAL_BENCH), within=1e-7)
    assert np.abs(states[-1, 0] - spread_states(4)).max() > 1e-5


def test_agrees_across_stretches_and_schedule_epochs(monkeypatch):
    monkeypatch.setattr("airmean.sim.engine.driver._STRETCH_ROUNDS", 700)
    monkeypatch.setattr("airmean.core.metrics.MAX_CURVE_POINTS", 300)
    network = lopsided_network(3)
    assert_agrees(uneven_plan(network, 2200), network, rough_channel("paper", "half", 3))


@every_channel
def test_absurd_steps_give_no_nan(kind, duplex):
    network = lopsided_network(4)
    plan = uneven_plan(network, 20, step=1e60, pull=1e60)
    plan = replace(plan, gamma=np.full(4, 1e60))
    (curves,) = simulate([plan], network, Channel(kind, duplex), realizations=4)
    assert np.isfinite(curves.ce).all()
    assert np.abs(curves.trajectory).max() <= 1
