import numpy as np
import pytest

from airmean import InputError, Network


def test_decibels_become_power_ratios_and_gaps_become_zero():
    network = Network.from_db([[np.nan, -30], [-np.inf, 0]], ["a", "b"])
    assert network.gain == pytest.approx(np.array([[0, 1e-3], [0, 0]]))


def test_selecting_reorders_listeners_senders_and_positions():
    network = Network(("a", "b", "c"), np.arange(9.0).reshape(3, 3), np.arange(6.0).reshape(3, 2))
    chosen = network.select(["c", "a"])
    assert chosen.gain.tolist() == [[0, 6], [2, 0]]
    assert chosen.positions_m.tolist() == [[4, 5], [0, 1]]


def test_a_node_that_is_heard_but_hears_nobody_is_its_own_group():
    network = Network(("a", "b", "deaf"), [[0, 1e-30, 1], [1e-30, 0, 1], [0, 0, 0]])
    with pytest.raises(InputError, match=r"\{a, b\}, \{deaf\}"):
        network.require_connected()


@pytest.mark.parametrize(
    ("nodes", "gain", "cause"),
    [
        (("a",), [[0]], "2 to 2,000 nodes"),
        (("a", "a"), np.ones((2, 2)), "repeat: a"),
        (("a", "b"), np.ones((2, 3)), "2 x 2"),
        (("a", "b"), [[0, -60], [-60, 0]], "from_db"),
    ],
)
def test_a_malformed_network_is_refused(nodes, gain, cause):
    with pytest.raises(InputError, match=cause):
        Network(nodes, gain)
