"""The gradient of the objective with respect to the powers: ``Disturbance``, run backward.

A name ``by_x`` is the derivative of the objective with respect to x. Each method below mirrors the
one of that name in ``Disturbance``: it takes the derivative with respect to that method's result,
and adds to those with respect to the weights, the modes and the noise.
"""

import numpy as np

from airmean.core.consensus import RADIUS
from airmean.core.forecast.disturbance import Disturbance, lasting_scale, weighted_squares
from airmean.core.power.mixing import through_balance
from airmean.core.types import Floats

_CLOSEST_RATES = 1e-4  # Modes whose rates are relatively closer than this count as one.


class PowerSlopes:
    """Gathers derivatives with respect to a disturbance's results, and carries them to alpha."""

    def __init__(self, air: Disturbance) -> None:
        self._air = air
        self._by_weights = np.zeros_like(air.weights)
        self._by_modes = np.zeros_like(air.modes)
        self._by_to_modes = np.zeros_like(air.modes)
        self._by_sums = np.zeros_like(air.sums)
        self._by_noise = np.zeros_like(air.sums)

    def noise(self, by_result: Floats, centre: float) -> None:
        """Take the (modes,) derivative with respect to ``noise(centre)``."""
        air, levels = self._air, self._air.noise_levels
        by_result = 2 * air.factors.noise * by_result
        with_signal, with_itself = RADIUS**2 - centre**2, RADIUS**2 + centre**2
        by_node = air.to_modes @ by_result
        self._by_noise += by_node * (with_signal * air.sums + 2 * with_itself * levels)
        self._by_sums += by_node * with_signal * levels
        variance = levels * (with_signal * air.sums + with_itself * levels)
        self._by_to_modes += variance[:, None] * by_result

    def lasting_interference(self, by_result: Floats, centre: float) -> None:
        """Take the (modes,) derivative with respect to ``lasting_interference(centre)``."""
        air, factors, weights = self._air, self._air.factors, self._air.weights
        by_result = by_result * lasting_scale(centre)
        by_node = air.to_modes @ by_result
        of_squares = factors.lasting_own - factors.lasting_beat
        self._by_weights += 2 * of_squares * by_node[:, None] * weights
        self._by_sums += 2 * factors.lasting_beat * by_node * air.sums
        variance = of_squares * (weights**2).sum(axis=1) + factors.lasting_beat * air.sums**2
        self._by_to_modes += variance[:, None] * by_result
        if factors.lasting_reciprocal:
            scaled = air.modes * (2 * factors.lasting_reciprocal / len(weights) ** 2 * by_result)
            self._by_modes += (weights * weights.T) @ scaled
            self._by_weights += scaled @ air.modes.T * weights.T

    def interference(self, by_result: Floats) -> None:
        """Take the (modes, modes) derivative with respect to ``interference(modes)``."""
        air, weights, size = self._air, self._air.weights, len(by_result)
        by_uncancelled = air.reciprocal * by_result
        lopsided = weights - weights.T
        by_each = np.broadcast_to(by_uncancelled[0] / (2 * size**2), weights.shape)
        by_squares = self._weighted_squares(by_each, lopsided**2)
        self._by_weights += 2 * lopsided * (by_squares + by_squares.T)
        by_uncancelled[0] = 0.0
        self._opposed(-2 / size**2 * by_uncancelled)

        own = weighted_squares(weights**2, air.modes)
        by_own_in_modes = by_uncancelled + air.one_way * by_result
        self._by_to_modes += own @ by_own_in_modes.T
        by_own = air.to_modes @ by_own_in_modes
        if beats := air.factors.beat_offset + air.factors.beat_spread:
            self._by_to_modes += air.beating(air.modes, own) @ by_result.T
            by_beating = air.to_modes @ by_result
            self._beating(by_beating)
            by_own -= beats * by_beating
        self._by_weights += 2 * weights * self._weighted_squares(by_own, weights**2)

    def from_gain_errors(self, by_result: Floats) -> None:
        """Take the (modes,) derivative with respect to ``from_gain_errors(modes)``."""
        air = self._air
        if air.is_sounded:
            by_each = np.broadcast_to(by_result / len(by_result) ** 2, air.modes.shape)
            by_errors = self._weighted_squares(by_each, air.weights**2 * air.gain_variance)
            self._by_weights += 2 * air.weights * air.gain_variance * by_errors
            self._squared_offsets(2 * air.factors.levels * by_each)

    def from_noise_errors(self, by_result: float, centre: float) -> None:
        """Take the derivative with respect to ``from_noise_errors(centre)``."""
        air = self._air
        scale = (2 * centre / len(air.sums)) ** 2 * air.noise_variance
        self._by_noise += 2 * by_result * scale * air.noise_levels

    def by_log_alpha(self, by_rates: Floats, by_log_gamma: Floats) -> Floats:
        """Add the derivatives with respect to the rates and gamma, and give the (nodes,) result."""
        air, size = self._air, len(by_rates)
        by_modes = self._by_modes + 2 / size**2 * air.modes * self._by_to_modes
        # A change of L turns each mode toward every other, by the inverse of the gap between them.
        gaps = air.rates - air.rates[:, None]
        turns = gaps / (gaps**2 + (_CLOSEST_RATES * air.rates) ** 2 + 1e-200)
        in_modes = turns * (air.modes.T @ by_modes) / size + np.diag(by_rates) / size
        by_laplacian = air.modes[:, 1:] @ in_modes[1:, 1:] @ air.modes[:, 1:].T
        by_symmetric = np.diag(by_laplacian)[:, None] - by_laplacian
        by_weights = self._by_weights + self._by_sums[:, None] + (by_symmetric + by_symmetric.T) / 2
        by_log_gamma = by_log_gamma + self._by_noise * air.noise_levels
        return through_balance(air.weights, by_weights, by_log_gamma)

    def _opposed(self, by_result: Floats) -> None:
        """Take the derivative with respect to sum over links of w w' u_n u_m (x_n - x_m)²."""
        air, (first, second) = self._air, self._air.pairs
        there, back = air.weights[first, second], air.weights[second, first]
        at_first, at_second = air.modes[first], air.modes[second]
        apart = at_first - at_second
        by_opposed = (at_first * at_second) @ by_result
        by_both_ways = (by_opposed * apart**2).sum(axis=1)
        self._by_weights[first, second] += by_both_ways * back
        self._by_weights[second, first] += by_both_ways * there
        both_ways = (there * back)[:, None]
        by_product, by_apart = (
            both_ways * apart**2 @ by_result.T,
            2 * both_ways * apart * by_opposed,
        )
        nodes = np.arange(len(air.sums))[:, None]
        self._by_modes += (nodes == first) @ (by_product * at_second + by_apart)
        self._by_modes += (nodes == second) @ (by_product * at_first - by_apart)

    def _beating(self, by_result: Floats) -> None:
        air = self._air
        self._squared_offsets(air.factors.beat_offset * by_result)
        by_spread = air.factors.beat_spread * by_result
        self._by_sums += (by_spread * weighted_squares(air.weights, air.modes)).sum(axis=1)
        self._by_weights += self._weighted_squares(by_spread * air.sums[:, None], air.weights)

    def _squared_offsets(self, by_result: Floats) -> None:
        air = self._air
        by_offsets = 2 * air.offsets(air.modes) * by_result
        self._by_weights += by_offsets @ air.modes.T
        self._by_modes += air.weights.T @ by_offsets - air.sums[:, None] * by_offsets
        self._by_sums -= (by_offsets * air.modes).sum(axis=1)

    def _weighted_squares(self, by_result: Floats, weights: Floats) -> Floats:
        """Add the modes' part of ``weighted_squares(weights, modes)``, and give the weights'."""
        modes = self._air.modes
        scaled = by_result * modes
        as_sender = modes * (weights.T @ by_result) - weights.T @ scaled
        as_listener = weights.sum(axis=1)[:, None] * scaled - by_result * (weights @ modes)
        self._by_modes += 2 * (as_sender + as_listener)
        own = (scaled * modes).sum(axis=1)[:, None]
        return np.asarray(by_result @ (modes**2).T - 2 * scaled @ modes.T + own)
