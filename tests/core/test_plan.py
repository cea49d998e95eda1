import numpy as np
import pytest

from airmean import InputError, Plan

GOOD = {"alpha": [1, 2], "gamma": [3, 4], "zeta": [0.1, 0.1, 0.1], "eta": [0, 0, 0]}


def test_a_plan_follows_the_order_of_a_network():
    plan = Plan("mine", ("a", "b"), **GOOD).for_nodes(("b", "a"))
    assert (plan.alpha.tolist(), plan.gamma.tolist(), plan.rounds) == ([2, 1], [4, 3], 3)
    with pytest.raises(InputError, match="differ in the nodes b, c"):
        plan.for_nodes(("a", "c"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"alpha": [1]}, "alpha has 1 numbers; give one a node"),
        ({"gamma": [1, 0]}, "gamma holds 0"),
        ({"eta": [0, 0]}, "eta has 2 numbers; give one a round"),
        ({"zeta": [0.1, np.nan, 0.1]}, "zeta holds nan"),
        ({"zeta": [], "eta": []}, "needs 1 to"),
    ],
)
def test_a_malformed_plan_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        Plan("mine", ("a", "b"), **GOOD | change)
