import json

import numpy as np
import pytest

from airmean import InputError, Plan, load_plan, save_plan

BY_HAND = {"nodes": ["a", 7], "alpha": [1, 2], "gamma": 1e6, "rounds": 3, "zeta": 0.1, "eta": 0}


def test_a_plan_is_stored_exactly(tmp_path):
    plan = Plan("mine", ("é", "b", "c"), *np.random.default_rng(0).random((4, 3)), "guessed")
    save_plan(plan, tmp_path / "plan.json")
    loaded = load_plan(tmp_path)
    assert all(np.array_equal(value, getattr(loaded, key)) for key, value in vars(plan).items())


def test_one_number_stands_for_every_node_or_round(save):
    plan = load_plan(save(json.dumps(BY_HAND), "steady.json"))
    assert (plan.name, plan.nodes) == ("steady", ("a", "7"))
    assert (plan.gamma.tolist(), plan.zeta.tolist()) == ([1e6] * 2, [0.1] * 3)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"alpha": [1]}, "alpha has 1 numbers; give one a node, 2 in all"),
        ({"zeta": -1}, "zeta holds -1"),
        ({"zeta": [1, 1]}, "rounds is 3, but zeta has 2"),
        ({"nodes": ["a", "a"]}, "lists a twice"),
        ({"nmae": "x", "methd": "y"}, "did you mean 'method'"),
        ({"format_version": 99}, "upgrade airmean"),
    ],
)
def test_a_faulty_plan_is_explained(save, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        load_plan(save(json.dumps(BY_HAND | changes), "plan.json"))
