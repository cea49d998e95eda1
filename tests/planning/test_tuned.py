"""``tuned`` judged by simulation, on values and draws that its search never saw."""

import numpy as np
import pytest

from airmean import Channel, ValueRange, make_plan, monte_carlo, random_network, read_gains
from tests.planning.cases import checked_gap


def final_shares(plans, network, channel):
    values = np.random.default_rng(11).uniform(-250, 250, network.size)
    found = monte_carlo(plans, network, channel, values, value_range=ValueRange(), realizations=96)
    return [curves.final_ce / values.std() for curves in found]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "factor"), [("paper", 3), ("selective", 10)])
def test_it_beats_the_papers_best_scheme(kind, factor):
    channel, gains = Channel(kind), []
    for seed in range(3):
        network = random_network(seed=seed)
        papers = make_plan(network, channel, scheme="dpgd-pcss", rounds=10_000, gamma_max=5)
        errors = final_shares(
            [papers, make_plan(network, channel, rounds=10_000)], network, channel
        )
        gains.append(errors[0] / errors[1])
    assert np.median(gains) >= factor
    assert min(gains) > 1


@pytest.mark.parametrize("links", ["strasbourg5", "powder7", "basement10"])
def test_it_works_on_measured_links(measured, links):
    """The sets of 50 nodes take long to plan, and are left to ``sim/studies.py measured``."""
    network = read_gains(measured / "links" / f"{links}.csv")
    plan = make_plan(network, Channel(), rounds=2000)
    assert checked_gap(network.gain, plan) > 0
    assert final_shares([plan], network, Channel())[0] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("noise_dbm", [-110, -50])
def test_four_times_the_rounds_lower_the_error(noise_dbm):
    network, channel = random_network(5, seed=1), Channel(noise_dbm=noise_dbm)
    short, long = (
        final_shares([make_plan(network, channel, rounds=rounds)], network, channel)[0]
        for rounds in (1000, 4000)
    )
    assert long < 0.85 * short


def test_links_lost_in_noise_do_no_harm():
    network, channel = random_network(3), Channel(noise_dbm=90)
    assert final_shares([make_plan(network, channel, rounds=100)], network, channel)[0] < 1.01


@pytest.mark.slow
def test_a_network_too_large_to_tune_each_power_still_converges():
    network = random_network(80)
    assert final_shares([make_plan(network, Channel(), rounds=3000)], network, Channel())[0] < 0.03


def test_it_gives_the_same_plan_each_time():
    first, second = (make_plan(random_network(4), Channel("bench"), rounds=300) for _ in range(2))
    for key in "alpha", "gamma", "zeta", "eta":
        assert np.array_equal(getattr(first, key), getattr(second, key))
