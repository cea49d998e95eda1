import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airmean import InputError, ValueRange


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=6))
def test_any_values_fit_the_range_around_them_and_map_back(values):
    value_range = ValueRange.around(values)
    states = value_range.starting_states(values, [str(index) for index in range(len(values))])
    assert np.abs(states).max() <= 1
    assert value_range.to_values(states) == pytest.approx(values, abs=1e-9 * value_range.half_width)


def test_a_value_outside_the_range_is_named():
    with pytest.raises(InputError, match=r"node hot has 31\.5, outside the range 15 to 30"):
        ValueRange(15, 30).starting_states([20, 31.5], ["mild", "hot"])


@pytest.mark.parametrize("bounds", [(1, 1), (2, 1), (0, np.inf), (np.nan, 1)])
def test_a_range_must_have_a_finite_width(bounds):
    with pytest.raises(InputError, match="--range"):
        ValueRange(*bounds)
