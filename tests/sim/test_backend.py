"""The backend for any rule, against the compiled engine and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import airmean
from examples.plain import Plain
from tests.sim.cases import (
    IDEAL_BENCH,
    every_channel,
    lopsided_network,
    rough_channel,
    simulate,
    spread_states,
    uneven_plan,
)

NETWORK = lopsided_network(6)
PLAN = uneven_plan(NETWORK, 60)
QUIET = airmean.Channel("bench", noise_dbm=-300, bench=IDEAL_BENCH)


@every_channel
def test_a_users_copy_of_mean_meets_the_engines_draws(kind, duplex):
    channel = rough_channel(kind, duplex, 6)
    engine, own = (
        simulate([PLAN], NETWORK, channel, realizations=20, rule=rule)[0]
        for rule in (None, Plain())
    )
    # The engine works in float32.
    np.testing.assert_allclose(own.trajectory, engine.trajectory, atol=2e-5)
    np.testing.assert_allclose(own.ce, engine.ce, atol=2e-5)


def test_each_entry_of_a_vector_goes_as_it_would_alone():
    start = np.random.default_rng(0).uniform(-1, 1, (6, 3))
    (together,) = simulate([PLAN], NETWORK, QUIET, start, realizations=1)
    alone = [simulate([PLAN], NETWORK, QUIET, each, realizations=1)[0] for each in start.T]
    np.testing.assert_allclose(together.final_values.T, [c.final_values for c in alone], atol=1e-5)
    assert together.final_ce**2 == pytest.approx(np.mean([c.final_ce**2 for c in alone]), rel=1e-3)


def test_each_entry_of_a_vector_meets_fading_of_its_own():
    start = np.tile(spread_states(6)[:, None], 2)
    (curves,) = simulate([PLAN], NETWORK, airmean.Channel(), start, realizations=1)
    assert np.abs(np.diff(curves.final_values)).min() > 1e-6


def test_what_is_heard_has_the_weights_times_the_shares_as_its_mean():
    class Listener(Plain):
        def start(self, node):
            return {"x": node.value, "total": np.zeros((1, 2))}

        def update(self, state, heard, node):
            return {"x": state["x"], "total": state["total"] + heard}

        def score(self, state, node):
            return {"first": state["total"][0, 0] / max(node.round, 1)}

    plan = uneven_plan(NETWORK, 2000)
    (curves,) = simulate([plan], NETWORK, airmean.Channel(), realizations=1, rule=Listener())
    weights = plan.gamma[:, None] * NETWORK.gain * plan.alpha
    expected = weights @ airmean.encode(spread_states(6))[:, 0]
    assert curves.scores["first"][-1] == pytest.approx(expected, rel=0.08)


def test_a_rule_that_fails_is_named_with_its_node_and_round():
    class Broken(Plain):
        def update(self, state, heard, node):
            return {"x": state["x"] * (np.nan if (node.name, node.round) == ("2", 7) else 1)}

    with pytest.raises(airmean.RuleError, match=r"test_backend.py, line \d+.*NaN.*2 in round 7"):
        simulate([PLAN], NETWORK, airmean.Channel(), rule=Broken())


def test_states_past_the_limit_are_refused_at_once():
    network = lopsided_network(200)
    plan = replace(uneven_plan(network, 10), name="large")
    with pytest.raises(airmean.InputError, match="limit is 1,000,000"):
        simulate([plan], network, airmean.Channel(), np.zeros((200, 8000)))
