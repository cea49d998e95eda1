"""The search against known minima, and against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from airmean.planning.descent import descend


def test_it_follows_rosenbrocks_valley():
    loss, point = descend(
        lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 1.0]), [(-5, 5)] * 2, evaluations=100
    )
    assert loss < 1e-6
    assert point == pytest.approx([1, 1], abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_minimum_of_a_quadratic_that_the_bounds_cut(seed):
    rng = np.random.default_rng(seed)
    matrix, target, bounds = rng.normal(size=(30, 20)), 8 * rng.normal(size=30), [(-1, 1)] * 20

    def squares(x):
        miss = matrix @ x - target
        return miss @ miss, 2 * matrix.T @ miss

    expected = minimize(squares, np.zeros(20), jac=True, bounds=bounds)
    loss, point = descend(squares, np.zeros(20), bounds, evaluations=100)
    assert (np.abs(expected.x) == 1).any()
    assert loss == pytest.approx(expected.fun, rel=1e-5)
    assert np.abs(point).max() <= 1


def test_it_backs_away_from_where_the_loss_is_not_finite():
    def wall(x):
        return (float((x[0] - 0.2) ** 2), 2 * (x - 0.2)) if x[0] < 0.3 else (np.nan, x * np.nan)

    assert descend(wall, np.zeros(1), [(-9, 9)], evaluations=30)[1] == pytest.approx(0.2, abs=1e-3)


def test_it_stays_where_there_is_no_slope():
    assert descend(lambda x: (1.0, 0 * x), np.ones(2), [(0, 2)] * 2, evaluations=9)[0] == 1
