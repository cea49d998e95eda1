"""Gaussian numbers, a vector at a time: xoshiro128++ and the Box-Muller transform.

Each element of a vector has a generator of its own (Blackman and Vigna's, with a period of
2^128 - 1). The radius comes from 39 random bits, so the tails reach 7.4 standard deviations; a
true Gaussian passes that once in 1e13 draws.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from airmean.core.units import Floats
from airmean.sim.engine.simd import (
    LANES,
    View,
    fma,
    pairs,
    polynomial,
    reinterpret,
    rotate,
    sqrt,
    to_float,
)
from airmean.system.compiler import entry_point, inner


def _fit(
    function: Callable[[Floats], Floats], low: float, high: float, degree: int
) -> tuple[float, ...]:
    """Give the coefficients, highest first, of a polynomial that is close to the best one."""
    fitted = Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial)
    return tuple(float(np.float32(term)) for term in fitted.coef[::-1])


# Each is good to about 1e-7, the precision of float32.
_LOG = _fit(lambda f: -np.log1p(f) / f, np.sqrt(0.5) - 1, np.sqrt(2) - 1, 8)
_SIN = _fit(lambda square: np.sin(np.sqrt(square)) / np.sqrt(square), 0, np.pi**2 / 4, 4)
_COS = _fit(lambda square: np.cos(np.sqrt(square)), 0, np.pi**2 / 4, 4)
_SQRT_HALF_BITS = int(np.float32(np.sqrt(0.5)).view(np.int32))
_LOG_2 = float(np.log(2))
_ANGLE_STEP = np.pi / 2**23


def seed_generators(rng: np.random.Generator) -> View:
    """Give the four words of each generator's state, for ``fill_normal``."""
    return pairs(rng.integers(-(2**31), 2**31, size=(4, 2 * LANES), dtype=np.int32))


@inner
def fill_normal(generators: View, rows: View, count: int) -> None:
    """Fill the first ``count`` pairs of ``rows``, an even number, with N(0, 1/2).

    A row is thus the real and the imaginary parts of LANES draws of CN(0, 1).
    """
    s0, s1, s2, s3 = generators[0], generators[1], generators[2], generators[3]
    for row in range(0, count, 2):
        first = rotate(s0 + s3, 7) + s0
        s0, s1, s2, s3 = s0 ^ s3 ^ s1, s1 ^ s2 ^ s0, s2 ^ s0 ^ (s1 << 9), rotate(s3 ^ s1, 11)
        second = rotate(s0 + s3, 7) + s0
        s0, s1, s2, s3 = s0 ^ s3 ^ s1, s1 ^ s2 ^ s0, s2 ^ s0 ^ (s1 << 9), rotate(s3 ^ s1, 11)

        # u in (0, 1]: 31 bits of the first word, then 8 of the second, which matter in the tail.
        tail = fma(to_float(second & 255), 2.0**-39, 2.0**-40)
        uniform = reinterpret(fma(to_float(first & 0x7FFFFFFF), 2.0**-31, tail))
        # u = 2^exponent (1 + f), with 1 + f within a factor of sqrt(2) of 1.
        exponent = (uniform - _SQRT_HALF_BITS) >> 23
        f = reinterpret(uniform - (exponent << 23)) - 1.0
        radius = sqrt(fma(to_float(exponent), -_LOG_2, f * polynomial(f, _LOG)))

        # The angle covers half of the circle, and the first word's spare bit picks the half.
        radius = reinterpret(reinterpret(radius) ^ (first & -0x80000000))
        angle = fma(to_float(second >> 9), _ANGLE_STEP, _ANGLE_STEP / 2)
        square = angle * angle
        rows[row] = radius * polynomial(square, _COS)
        rows[row + 1] = radius * angle * polynomial(square, _SIN)
    generators[0], generators[1], generators[2], generators[3] = s0, s1, s2, s3


@entry_point
def draw_rows(generators: View, rows: View, count: int, repeats: int) -> None:
    """Call ``fill_normal`` from Python, as many times as asked."""
    for _ in range(repeats):
        fill_normal(generators, rows, count)
