"""The engine's random numbers against the Gaussian law, and against the generator's definition."""

import numpy as np
import pytest
from scipy import stats

from airmean.sim.engine.normals import draw_rows, seed_generators
from airmean.sim.engine.simd import LANES, pairs

WIDTH = 2 * LANES
WORD = 2**32 - 1


def standard_normals(generators, rows):
    out = pairs(np.zeros((rows, WIDTH), dtype=np.float32))
    draw_rows(generators, out, rows, 1)
    return np.sqrt(2) * out.array.astype(float)


@pytest.fixture(scope="module")
def sample():
    return standard_normals(seed_generators(np.random.default_rng(0)), 100_000)


def xoshiro128_plus_plus(state):
    """The generator as Blackman and Vigna define it, on Python's integers."""

    def rotated(word, places):
        return (word << places | word >> (32 - places)) & WORD

    a, b, c, d = (int(word) & WORD for word in state)
    while True:
        yield (rotated((a + d) & WORD, 7) + a) & WORD
        shifted = b << 9 & WORD
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= shifted
        d = rotated(d, 11)


def exact_box_muller(state, count):
    words = xoshiro128_plus_plus(state)
    for _ in range(count):
        first, second = next(words), next(words)
        uniform = ((first & WORD >> 1) * 256 + (second & 255) + 0.5) / 2**39
        signed = second - (second >> 31 << 32)
        angle = ((signed >> 9) + 0.5) * np.pi / 2**23 + np.pi * (first >> 31)
        yield np.sqrt(-2 * np.log(uniform)) * np.exp(1j * angle)


def test_the_model_of_the_generator_gives_its_known_first_words():
    words = xoshiro128_plus_plus([1, 2, 3, 4])
    assert [next(words) for _ in range(4)] == [641, 1573767, 3222811527, 3517856514]


def test_matches_box_muller_in_float64():
    generators = seed_generators(np.random.default_rng(1))
    exact = np.array([list(exact_box_muller(state, 400)) for state in generators.array.T]).T
    # In two calls, since the second must go on where the first stopped.
    drawn = np.vstack([standard_normals(generators, 400), standard_normals(generators, 400)])
    found = drawn[0::2] + 1j * drawn[1::2]
    np.testing.assert_allclose(np.abs(found) ** 2, np.abs(exact) ** 2, rtol=1e-6, atol=2e-7)
    assert np.abs(np.angle(found / exact)).max() < 5e-7


@pytest.mark.parametrize(("first", "radius"), [(0, 7.446), (1, 6.555), (2**31 - 1, 0.0)])
def test_the_ends_of_the_uniform_range(first, radius):
    # A state whose first word is `first`, and whose second has a low byte of 0.
    rng = np.random.default_rng(2)
    while True:
        a, b, c = map(int, rng.integers(2**32, size=3))
        inner = (first - a) & WORD
        state = [a, b, c, (((inner >> 7 | inner << 25) & WORD) - a) & WORD]
        words = xoshiro128_plus_plus(state)
        if next(words) == first and next(words) & 255 == 0:
            break
    generators = pairs(np.repeat(np.array(state, np.uint32).view(np.int32)[:, None], WIDTH, axis=1))
    assert np.hypot(*standard_normals(generators, 2)[:, 0]) == pytest.approx(radius, abs=1e-3)


def test_moments(sample):
    for power, mean, variance in (1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10_170):
        assert abs((sample**power).mean() - mean) < 4 * np.sqrt(variance / sample.size)


def test_distribution(sample):
    counts, _ = np.histogram(stats.norm.cdf(sample), bins=1000, range=(0, 1))
    assert 1e-3 < stats.chisquare(counts).pvalue < 1 - 1e-3


def test_both_tails_out_to_five_and_a_half_deviations():
    generators = seed_generators(np.random.default_rng(3))
    out, rounds = pairs(np.zeros((4096, WIDTH), dtype=np.float32)), 4000
    far = []
    for _ in range(rounds):
        draw_rows(generators, out, len(out), 1)
        far.append(out.array[np.abs(out.array) > 2.8])
    tails = np.sqrt(2) * np.concatenate(far)
    for side in tails, -tails:
        for level in 4.0, 4.5, 5.0, 5.5:
            expected = rounds * out.array.size * stats.norm.sf(level)
            low, high = stats.poisson.interval(0.9995, expected)
            assert 0 < low <= np.count_nonzero(side > level) <= high


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_and_successive_rows_are_uncorrelated(sample, power):
    # Each row of this table has every lane of four successive draws.
    table = sample.reshape(-1, 4 * WIDTH) ** power
    correlation = np.corrcoef(table.T)[np.triu_indices(4 * WIDTH, 1)] * np.sqrt(len(table))
    assert np.abs(correlation).max() < 5
    assert correlation.std() == pytest.approx(1, abs=0.04)
