import threading
import tracemalloc
from dataclasses import astuple, replace

import numpy as np
import pytest

import airmean
from airmean.channel.channel import Channel
from airmean.core.metrics import errors_of
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.sim.montecarlo import monte_carlo
from tests.sim.cases import (
    every_channel,
    lopsided_network,
    rough_channel,
    simulate,
    spread_states,
    uneven_plan,
)
from tests.sim.reference import draw_rounds, run_plan

NETWORK = lopsided_network(6)
PLAN = uneven_plan(NETWORK, 60)


def assert_same_bits(first, second):
    for one, other in zip(astuple(first), astuple(second), strict=True):
        np.testing.assert_array_equal(one, other)


@every_channel
def test_agrees_with_the_reference_on_numpys_own_draws(kind, duplex):
    channel, start, count = rough_channel(kind, duplex, 6), spread_states(6), 1500
    (curves,) = simulate([PLAN], NETWORK, channel, realizations=count)
    draws = draw_rounds(channel, 6, count, np.random.default_rng(0))
    *_, state = run_plan(PLAN, NETWORK.gain, channel, np.tile(start, (count, 1)), draws, seed=0)
    errors, _ = errors_of(state[..., None], start.mean())
    assert curves.ce_sem[-1] == pytest.approx(errors.std() / np.sqrt(count), rel=0.15)
    assert abs(curves.final_ce - errors.mean()) < 4 * np.sqrt(2) * curves.ce_sem[-1]


@every_channel
def test_threads_change_no_bit(kind, duplex):
    channel = rough_channel(kind, duplex, 6)
    one, *others = (
        simulate([PLAN], NETWORK, channel, realizations=500, threads=threads)[0]
        for threads in (1, 2, 5)
    )
    for other in others:
        assert_same_bits(one, other)


@every_channel
def test_a_plan_is_not_affected_by_the_plans_beside_it(kind, duplex):
    channel = rough_channel(kind, duplex, 6)
    other = replace(PLAN, alpha=PLAN.alpha[::-1] * 1e3, zeta=PLAN.zeta / 7e3)
    assert_same_bits(
        simulate([PLAN], NETWORK, channel)[0], simulate([other, PLAN], NETWORK, channel)[1]
    )


def test_each_block_and_each_seed_has_draws_of_its_own():
    def run(**options):
        return simulate([PLAN], NETWORK, Channel(), **options)[0]

    np.testing.assert_array_equal(run(realizations=1).trajectory, run(realizations=40).trajectory)
    assert run(realizations=16).final_ce != run(realizations=32).final_ce
    assert run(seed=0).final_ce != run(seed=2**63 - 1).final_ce
    assert not run(realizations=1).ce_sem.any()


def test_curves_are_in_the_users_units_and_start_at_round_zero():
    states = simulate([PLAN], NETWORK, Channel())[0]
    values = 20 + 5 * spread_states(6)
    (curves,) = monte_carlo([PLAN], NETWORK, Channel(), values, value_range=ValueRange(15, 25))
    assert curves.rounds.tolist() == list(range(61))
    assert curves.ce[0] == pytest.approx(values.std())
    np.testing.assert_allclose(curves.trajectory[0], values)
    np.testing.assert_allclose(curves.ce, 5 * states.ce, rtol=1e-5)


def test_a_plan_may_list_the_nodes_in_another_order():
    backwards = PLAN.for_nodes(NETWORK.nodes[::-1])
    assert_same_bits(*simulate([PLAN, backwards], NETWORK, Channel()))


def test_memory_does_not_grow_with_rounds_times_realizations():
    network = lopsided_network(2)

    def peak_bytes(rounds, realizations):
        plan = uneven_plan(network, rounds)
        tracemalloc.start()
        simulate([plan], network, Channel(), realizations=realizations, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    simulate([PLAN], NETWORK, Channel())  # Compiling would count too.
    assert peak_bytes(100_000, 800) < 1.5 * peak_bytes(10_000, 128)


def test_progress_rises_to_the_total_and_may_interrupt():
    plan, seen = uneven_plan(NETWORK, 40_000), []
    simulate([plan], NETWORK, Channel(), realizations=20, progress=lambda *call: seen.append(call))
    assert len(seen) > 1
    assert seen == sorted(seen)
    assert seen[-1] == (800_000, 800_000)

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate([plan], NETWORK, Channel(), realizations=100, progress=interrupt)
    assert not [each for each in threading.enumerate() if each.name.startswith("airmean-engine")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plans": []}, "one or more plans"),
        ({"plans": [PLAN, uneven_plan(NETWORK, 5)]}, r"\[5, 60\] rounds"),
        ({"network": lopsided_network(5)}, "differ in the nodes 5"),
        ({"start": [0, 0, 0, 0, 0, 1.5]}, "node 5 has 1.5"),
        ({"realizations": 0}, "1 to 100,000"),
        ({"realizations": 10**9}, "1 to 100,000"),
        ({"seed": -1}, "seed is -1"),
        ({"threads": 0}, "threads is 0"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"plans": [PLAN], "network": NETWORK, "channel": Channel()} | changes)


@pytest.mark.slow
def test_a_long_dry_run_gives_the_same_on_any_number_of_cores():
    network, channel = airmean.random_network(10), airmean.Channel("bench", noise_dbm=-70)
    plans = [airmean.make_plan(network, channel, scheme="dpgd", rounds=1300, weights="live")]
    given = {"value_range": airmean.ValueRange(0, 9), "realizations": 81}
    told = []
    (alone,) = airmean.monte_carlo(plans, network, channel, range(10), threads=1, **given)
    (shared,) = airmean.monte_carlo(
        plans, network, channel, range(10), threads=2, progress=lambda *at: told.append(at), **given
    )
    assert np.array_equal(alone.ce, shared.ce) and len(set(shared.final_ces)) == 81
    assert shared.final_ce == pytest.approx(shared.final_ces.mean())
    assert shared.ce_sem[-1] == pytest.approx(shared.final_ces.std(ddof=1) / 9)
    assert told == sorted(told) and told[-1] == (1300 * 81, 1300 * 81)
