import numpy as np
import pytest
from scipy.spatial.distance import pdist

from airmean.errors import InputError
from airmean.sim.layouts import network_from_positions, random_network


@pytest.mark.parametrize(("nodes", "side_m"), [(9, 300), (400, 2000)])
def test_nodes_fill_a_square_at_the_papers_density_and_keep_apart(nodes, side_m):
    layouts = [random_network(nodes, seed=seed).positions_m for seed in range(10)]
    assert 0 <= np.min(layouts) < 0.05 * side_m
    assert 0.95 * side_m < np.max(layouts) <= side_m
    assert min(pdist(positions_m).min() for positions_m in layouts) >= 20


def test_gains_follow_the_papers_path_loss_and_shadowing():
    network = random_network(200, seed=1)
    np.testing.assert_array_equal(network.gain, network.gain.T)
    gain_db = network.gain_db[np.triu_indices(200, 1)]
    decades = np.log10(pdist(network.positions_m) / 10)
    shadowing_db = gain_db - (3 - 40 * decades)
    assert shadowing_db.mean() == pytest.approx(0, abs=0.2)
    assert shadowing_db.std() == pytest.approx(7, abs=0.15)
    assert np.polyfit(decades, gain_db, 1)[0] == pytest.approx(-40, abs=0.7)


def test_the_seed_decides_the_layout():
    np.testing.assert_array_equal(random_network(seed=4).gain, random_network(seed=4).gain)
    assert not np.array_equal(random_network(seed=4).gain, random_network(seed=5).gain)


def test_a_given_square_is_filled_up_to_its_limit():
    assert random_network(112, side_m=300).positions_m.max() <= 300
    with pytest.raises(InputError, match="at least 301 m"):
        random_network(113, side_m=300)


@pytest.mark.parametrize("nodes", [1, 10**9])
def test_sizes_beyond_the_limits_are_refused_at_once(nodes):
    with pytest.raises(InputError, match="2 to 2,000 nodes"):
        random_network(nodes)


@pytest.mark.parametrize(
    ("positions_m", "message"),
    [
        ([[0, 0], [5, 5], [5, 5]], "b and c are at the same position"),
        ([[0, 0], [5, 5], [np.nan, 5]], "finite x and y"),
        ([[0, 0], [5, 5]], "each of the 3 nodes"),
    ],
)
def test_bad_positions(positions_m, message):
    with pytest.raises(InputError, match=message):
        network_from_positions("abc", positions_m)
