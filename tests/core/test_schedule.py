import numpy as np
import pytest

from airmean.core.schedule import duty_cycle, period, splits


@pytest.mark.parametrize("nodes", [2, 3, 4, 5, 9, 16, 17, 50])
def test_every_pair_is_apart_equally_often_in_every_period(nodes):
    halves = splits(nodes, seed=3, start=0, stop=3 * period(nodes)).reshape(3, -1, nodes)
    apart = (halves[..., :, None] != halves[..., None, :]).mean(axis=1)
    assert apart[:, ~np.eye(nodes, dtype=bool)] == pytest.approx(duty_cycle(nodes))
    assert halves.any(axis=-1).all()
    assert not halves.all(axis=-1).any()


def test_any_window_repeats_the_whole_schedule():
    whole = splits(5, seed=1, start=0, stop=3000)
    for start, stop in (0, 1), (1028, 1029), (1029, 1030), (900, 2500), (7, 7):
        assert np.array_equal(splits(5, seed=1, start=start, stop=stop), whole[start:stop])
    assert not np.array_equal(splits(5, seed=2, start=0, stop=3000), whole)
