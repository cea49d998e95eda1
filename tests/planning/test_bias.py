"""The truth here is the rule itself, run on values, and NumPy's own statistics."""

import numpy as np
import pytest

from airmean.core.plan import Plan
from airmean.planning.bias import BiasBound, Movement

NODES, ROUNDS = 5, 60
EXACT = np.zeros((NODES, NODES))


def moving_links(seed):
    rng = np.random.default_rng(seed)
    gain = 10 ** rng.normal(0, 0.2, (ROUNDS, NODES, NODES)) * (1 - np.eye(NODES))
    halves = np.array([rng.permutation(NODES) < 2 for _ in range(ROUNDS)])
    return np.where(halves[:, :, None] != halves[:, None, :], gain, np.nan), halves


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_the_bias_of_the_worst_values(seed):
    ones, steps = np.ones(NODES), np.ones(ROUNDS)
    plan = Plan("even", tuple("abcde"), ones, ones, 0.05 * steps, 0.01 * steps)
    gains, halves = moving_links(seed)
    bound = BiasBound(plan, share=0.6)
    start = x = np.random.default_rng(seed).normal(size=(NODES, 4000))
    for number, (gain, half) in enumerate(zip(gains, halves, strict=True), 1):
        bound.add(number, plan.gamma, gain, EXACT, half)
        weight = np.nan_to_num(gain) / 0.6
        x = x + 0.05 * (weight @ x - weight.sum(axis=1)[:, None] * x) - 0.01 * (x - start)
    worst = (np.abs(x.mean(axis=0) - start.mean(axis=0)) / start.std(axis=0)).max()
    assert 0.97 * bound.share_of_start < worst <= bound.share_of_start
    gains[0, np.argmax(halves[0])] = np.nan  # As for senders whose pilots wait their turn.
    bound.add(1, plan.gamma, gains[0], EXACT, halves[0])
    assert bound.share_of_start is None


def test_movement_is_the_rms_departure_from_each_links_mean():
    gains, _ = moving_links(0)
    movement = Movement(NODES)
    assert movement.rms_db is None
    for gain in gains:
        movement.add(gain, EXACT)
    links_db = 10 * np.log10(gains[:, ~np.eye(NODES, dtype=bool)])
    departure_db = links_db - np.nanmean(links_db, axis=0)
    assert movement.rms_db == pytest.approx(np.sqrt(np.nanmean(departure_db**2)))
    movement.add(1e-6 * gains[0], np.ones((NODES, NODES)))  # Lost in the noise, so no measurement.
    assert movement.rms_db == pytest.approx(np.sqrt(np.nanmean(departure_db**2)))
