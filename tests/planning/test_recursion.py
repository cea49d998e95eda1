"""Striding over stretches against stepping through every round."""

import numpy as np
import pytest

from airmean import Plan
from airmean.planning.recursion import Steps, exposure, remaining, stretch_edges, variances

T = np.arange(1.0, 3001)
PLAN = Plan("test", ("a", "b"), [1, 1], [1, 1], 0.9 * T**-0.1, 0.6 / T)


@pytest.mark.parametrize("rates", [[0, 1e-3, 0.02, 1.9], [0, 1e-3 + 1e-3j, 0.5 - 0.5j]])
def test_means(rates):
    rates = np.array(rates)
    left, pushed = np.ones_like(rates), np.zeros(len(rates))
    for zeta, eta in zip(PLAN.zeta, PLAN.eta, strict=True):
        left = (1 - zeta * rates - eta) * left + eta
        pushed = (1 - zeta * rates.real - eta) * pushed + zeta
    assert remaining(Steps.of(PLAN), rates)[-1] == pytest.approx(left, rel=0.02)
    assert exposure(Steps.of(PLAN), rates.real)[-1] == pytest.approx(pushed, rel=0.02)


def test_variances():
    rates, forcing = np.array([0, 0.01, 0.5]), np.array([1e-6, 2e-6, 1e-4])
    coupling = np.array([[0, 1e-4, 0.02], [0, 1e-4, 0.02], [0, 1e-3, 0.2]])
    variance = np.zeros(3)
    for zeta, eta in zip(PLAN.zeta, PLAN.eta, strict=True):
        variance = (1 - zeta * rates - eta) ** 2 * variance + zeta**2 * (
            coupling @ variance + forcing
        )
    strided = variances(Steps.of(PLAN), rates, coupling, forcing[None, :, None])
    assert strided[-1, :, 0] == pytest.approx(variance, rel=0.02)


@pytest.mark.parametrize("rounds", [1, 2, 3, 300, 10_000_000])
def test_stretches_cover_the_run_and_stay_few(rounds):
    edges = stretch_edges(rounds, growth=0.1)
    assert (edges[0], edges[-1]) == (0, rounds)
    assert (np.diff(edges) > 0).all()
    assert len(edges) < 450
