"""The simulator against formulas that neither the engine nor the reference contains."""

from dataclasses import replace
from itertools import islice

import msgspec
import numpy as np
import pytest
from scipy.linalg import null_space

from airmean.channel.channel import Channel
from airmean.core import consensus
from airmean.core.network import Network
from airmean.core.plan import Plan
from tests.sim.cases import (
    IDEAL_BENCH,
    ROUGH_BENCH,
    every_channel,
    lopsided_network,
    rough_channel,
    simulate,
    uneven_plan,
)
from tests.sim.reference import draw_rounds, hear, run_plan

NETWORK = lopsided_network(5)
START = np.array([-0.6, 0.5, 0.1, -0.2, 0.7])
WELL_SOUNDED = msgspec.structs.replace(ROUGH_BENCH, gain_error=0, sounding_samples=1e15)


def steady_plan(rounds, *, zeta, eta=0.0, network=NETWORK):
    plan = uneven_plan(network, rounds)
    return replace(plan, zeta=np.full(rounds, zeta), eta=np.full(rounds, eta))


def laplacian(plan, network=NETWORK):
    """L, for which the mean of gamma_n c_n is -(L x)_n."""
    weight = plan.gamma[:, None] * network.gain * plan.alpha
    return np.diag(weight.sum(axis=1)) - weight


def assert_mean(samples, expected, *, resolves):
    """Compare independent samples with a mean, and make sure that they could tell a difference."""
    sem = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert (4.5 * sem < resolves).all()
    assert (np.abs(samples.mean(axis=0) - expected) < 4.5 * sem + 1e-6).all()


@every_channel
def test_mean_of_c_in_the_reference(kind, duplex):
    channel = replace(rough_channel(kind, duplex, 5), bench=WELL_SOUNDED)
    step, realizations = 1e-7, 20_000
    plan = steady_plan(7, zeta=step)  # One period of the half-duplex schedule.
    draws = draw_rounds(channel, 5, realizations, np.random.default_rng(1))
    *_, state = run_plan(
        plan, NETWORK.gain, channel, np.tile(START, (realizations, 1)), draws, seed=1
    )
    assert_mean((state - START) / (7 * step), -laplacian(plan) @ START, resolves=0.04)


@every_channel
def test_mean_of_c_in_the_engine(kind, duplex):
    channel = replace(rough_channel(kind, duplex, 5), bench=WELL_SOUNDED)
    step, stretch = 1e-7, 7_000
    plan = steady_plan(100 * stretch, zeta=step)
    (curves,) = simulate([plan], NETWORK, channel, START, realizations=1)
    states = curves.trajectory[curves.rounds % stretch == 0]
    # Each stretch is compared with the formula at its own middle, so the slow drift drops out.
    expected = -(states[1:] + states[:-1]) / 2 @ laplacian(plan).T
    found = np.diff(states, axis=0) / (stretch * step)
    assert_mean(found - expected, 0, resolves=0.02)


@every_channel
def test_noise_free_fixed_point_with_a_pull(kind, duplex):
    plan = steady_plan(600_000, zeta=4e-3, eta=2e-3)
    channel = Channel(kind, duplex, -400.0, IDEAL_BENCH)
    (curves,) = simulate([plan], NETWORK, channel, START, realizations=1)
    settled = curves.trajectory[curves.rounds > 12_000]
    averages = np.array([part.mean(axis=0) for part in np.array_split(settled, 40)])
    closed_form = np.linalg.solve(2 * laplacian(plan) + np.eye(5), START)
    # Half duplex repeats its pattern, which shifts the point in proportion to the step.
    assert np.abs(averages.mean(axis=0) - closed_form).max() < (2e-4 if kind == "bench" else 0.01)


def test_two_nodes_on_an_ideal_bench_reach_the_fixed_point_exactly():
    network = Network.from_db([[np.nan, -60], [-70, np.nan]])
    plan = steady_plan(500, zeta=0.3, eta=0.1, network=network)
    channel = Channel("bench", noise_dbm=-400.0, bench=IDEAL_BENCH)
    (curves,) = simulate([plan], network, channel, START[:2], realizations=1)
    closed_form = np.linalg.solve(3 * laplacian(plan, network) + np.eye(2), START[:2])
    np.testing.assert_allclose(curves.final_values, closed_form, atol=3e-7)


def test_without_a_pull_unbalanced_weights_agree_on_a_weighted_mean():
    plan = steady_plan(60_000, zeta=1e-3)
    channel = Channel("bench", noise_dbm=-400.0, bench=IDEAL_BENCH)
    (curves,) = simulate([plan], NETWORK, channel, START, realizations=1)
    (influence,) = null_space(laplacian(plan).T).T
    weighted_mean = influence @ START / influence.sum()
    assert abs(weighted_mean - START.mean()) > 0.05
    np.testing.assert_allclose(curves.final_values, weighted_mean, atol=2e-4)


@pytest.mark.parametrize(("kind", "stays"), [("paper", True), ("selective", False)])
def test_interference_vanishes_at_consensus_only_if_subcarriers_fade_together(kind, stays):
    channel = Channel(kind, noise_dbm=-400.0)
    (curves,) = simulate([steady_plan(20, zeta=0.1)], NETWORK, channel, np.full(5, 0.3))
    assert (curves.final_ce < 1e-6) if stays else (curves.final_ce > 0.05)


def test_noise_alone_spreads_the_states_as_theory_says():
    # |noise|² is exponential, so c has the variance sigma⁴ ((r - x)² + (r + x)²).
    nodes, rounds, step = 200, 50, 1e-4
    silent = Network(tuple(map(str, range(nodes))), np.zeros((nodes, nodes)))
    ones = np.ones(nodes)
    plan = Plan("deaf", silent.nodes, ones, 1e9 * ones, np.full(rounds, step), np.zeros(rounds))
    (curves,) = simulate([plan], silent, Channel(), 0.5 * ones, realizations=400)
    assert curves.final_ce == pytest.approx(step * np.sqrt(rounds * (0.7**2 + 1.7**2)), rel=0.015)


def test_bench_energies_have_the_variance_of_the_model():
    channel = Channel("bench", noise_dbm=-62.0, bench=WELL_SOUNDED)
    sent = np.sqrt(2.0 * consensus.encode(START))
    (draw,) = islice(draw_rounds(channel, 5, 40_000, np.random.default_rng(2)), 1)
    heard = hear(sent[None], NETWORK.gain, channel, draw)
    noise, total, squares = 10**-6.2, NETWORK.gain @ sent**2, NETWORK.gain**2 @ sent**4
    variance = (
        0.05 * (total**2 - squares) + (2 * total * noise + noise**2) / 10 + (0.05 * total) ** 2
    )
    np.testing.assert_allclose(heard.mean(axis=0), total + noise, rtol=0.01)
    np.testing.assert_allclose(heard.var(axis=0), variance, rtol=0.035)


def test_sounding_errors_last_for_a_whole_realization():
    # Two nodes agree on (w1 x2 + w2 x1) / (w1 + w2), which is off by (e1 - e2) (x2 - x1) / 4.
    network = Network.from_db([[np.nan, -60], [-60, np.nan]])
    bench = msgspec.structs.replace(IDEAL_BENCH, gain_error=0.02)
    plan = steady_plan(200, zeta=0.1, network=network)
    channel = Channel("bench", noise_dbm=-400.0, bench=bench)
    (curves,) = simulate([plan], network, channel, np.array([-0.5, 0.5]), realizations=10_000)
    assert curves.final_rmse < 1e-6
    assert curves.final_ce == pytest.approx(0.02 * np.sqrt(2) / 4 * np.sqrt(2 / np.pi), rel=0.035)
