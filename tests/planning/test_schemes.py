import numpy as np
import pytest

from airmean import Channel, InputError, Network, make_plan, random_network
from airmean.core.choices import PAPER_SCHEMES
from airmean.planning.schemes import make_plans


def test_the_papers_schemes_have_its_steps_and_spend_equal_power():
    network = random_network(seed=0)
    plans = make_plans(network, Channel(), schemes=PAPER_SCHEMES, rounds=1024, gamma_max=5)
    ac, ac_pcss, dpgd, dpgd_pcss = plans
    assert [plan.zeta[[0, -1]].tolist() for plan in plans] == [[1, pytest.approx(0.5)]] * 4
    assert [plan.eta[-1] for plan in plans] == [0, 0, 1 / 1024, 1 / 1024]
    assert ac.alpha == pytest.approx(ac_pcss.alpha.mean())
    assert np.array_equal(dpgd_pcss.gamma, ac_pcss.gamma)
    # Uniform gamma is the largest that leaves no diagonal entry of W negative.
    assert (dpgd.gamma * (network.gain @ dpgd.alpha)).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scheme": "best"}, "choose from ac"),
        ({"pcss": "sdp"}, "choose from direct"),
        ({"rounds": 0}, "rounds is 0"),
        ({"alpha_max": -1}, "alpha_max is -1"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        make_plan(random_network(3), Channel(), **{"rounds": 10} | arguments)


def test_a_split_network_gets_no_plan():
    with pytest.raises(InputError, match="not connected"):
        make_plan(Network(tuple("abcd"), np.kron(np.eye(2), np.ones((2, 2)))), Channel(), rounds=9)
