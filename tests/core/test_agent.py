"""Every breach of a rule's contract is named with the node, the round and the user's line."""

import inspect
import sys

import numpy as np
import pytest

import airmean
from airmean.core.agent import Agent, Step

STEP = Step(7, 0.1, 0.0)


def agent_of(rule, index=1):
    return Agent(rule, "door", index, 3, 10, np.array([0.5, -0.5]), seed=4)


@pytest.mark.parametrize(
    ("method", "give", "complaint"),
    [
        ("send", lambda x: 1 / 0, "raised ZeroDivisionError"),
        ("send", lambda x: sys.exit(3), "raised SystemExit"),
        ("send", lambda x: np.full((2, 2), np.nan), "NaN in the shares"),
        ("send", lambda x: np.zeros(2), r"wrong shape, \(2,\) in place of \(2, 2\)"),
        ("send", lambda x: np.full((2, 2), 0.51), "too much power"),
        ("send", lambda x: np.full((2, 2), -0.1), "negative share"),
        ("update", lambda x: {"x": x + np.inf}, r'an infinity in state\["x"\]'),
        ("update", lambda x: {"x": x, "new": x}, "keys x, new, but start gave x"),
        ("update", lambda x: None, "in place of a dict"),
        ("score", lambda x: {"loss": x}, "several numbers for the score loss"),
    ],
)
def test_a_breach_is_named(method, give, complaint):
    class Faulty(airmean.Mean):
        pass

    def breach(self, state, *_):
        return give(state["x"])

    setattr(Faulty, method, breach)
    agent = agent_of(Faulty())
    heard = [np.zeros((2, 2))] * (method == "update")
    with pytest.raises(airmean.RuleError, match=complaint) as error:
        getattr(agent, method)(agent.start(), *heard, STEP)
    lines = inspect.getsourcelines(give)[1], inspect.getsourcelines(breach)[1] + 1
    assert any(str(error.value).startswith(f"{__file__}, line {line}: Faulty.") for line in lines)
    assert str(error.value).endswith("at node door in round 7")


def test_a_rule_that_works_in_place_cannot_spoil_a_round_that_is_repeated():
    class InPlace(airmean.Mean):
        def update(self, state, heard, node):
            state["x"] += 0.25
            return state

    agent = agent_of(InPlace())
    state = agent.start()
    for _ in range(2):
        assert agent.update(state, np.zeros((2, 2)), STEP)["x"].tolist() == [0.75, -0.25]


def test_the_generators_follow_from_the_seed_the_round_and_the_node():
    class Draws(airmean.Mean):
        def score(self, state, node):
            return {"own": node.rng.random(), "shared": node.shared_rng.random()}

    first, again, other, later = (
        agent_of(Draws(), index).score({"x": np.zeros(2)}, Step(number))
        for index, number in [(0, 1), (0, 1), (1, 1), (0, 2)]
    )
    assert first == again and first["shared"] == other["shared"] != later["shared"]
    assert len({first["own"], other["own"], later["own"], first["shared"]}) == 4
