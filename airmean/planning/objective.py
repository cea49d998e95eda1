"""What ``tuned`` minimises, which is the forecast of the last CE², and its gradient.

The gradient comes from running each recursion backward, so it costs about as much as the forecast
itself. A name ``by_x`` is the derivative of the objective with respect to x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.consensus import RADIUS
from airmean.core.mixing import balancing_gamma, through_balance
from airmean.core.units import Floats
from airmean.planning.disturbance import (
    Disturbance,
    compression_push,
    lasting_scale,
    weighted_squares,
)
from airmean.planning.recursion import Steps, coupled_scan, scan

VALUE_VARIANCE = 1 / 3
"""The variance of a state that is uniform in [-1, 1]."""

_CENTRE = 0.3  # A typical distance of the mean from the middle of the range.
_MOST_GROUPS = 20
_SHARPNESS = 30  # The order of the norm that stands in for the largest rate, which has corners.
_CLOSEST_RATES = 1e-4  # Modes whose rates are relatively closer than this count as one.
_SLOWEST_RATE = 1e-15
_NEGLIGIBLE = 1e-12  # CE² that is not worth a step, so that a noise-free search ends.


class PowerSlopes:
    """Gathers derivatives with respect to a disturbance's results, and carries them to alpha.

    Each public method mirrors the one of that name in ``Disturbance``. It takes the derivative with
    respect to that method's result, and adds to those for the weights, the modes and the noise.
    """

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

    def steady_push(self, by_result: float, centre: float) -> None:
        """Take the derivative with respect to ``steady_push(centre)``."""
        air = self._air
        scale = (2 * centre / len(air.sums)) ** 2 * air.factors.sounded_noise
        self._by_noise += 2 * by_result * scale * air.noise_levels
        scale = compression_push(centre) ** 2 * air.factors.compression / len(air.sums)
        self._by_sums += 2 * by_result * scale * air.sums.mean()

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


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of one choice of alpha, or the objective's derivatives with respect to them.

    Modes of like rate are gathered into groups, so that the objective's cost does not grow with the
    network.

    Attributes:
        rates: (groups,) each group's mean rate. The first group is the mean alone.
        start: (groups,) the expected square of its starting amplitude.
        coupling: (groups, groups) the interference in the row's group from the column's.
        lasting: (groups,) the noise and interference that remain at consensus.
        gain_errors: (groups,) ``Disturbance.from_gain_errors`` of a mode in the group.
        steady_push: (1,) ``Disturbance.steady_push``.
        largest_gamma: (1,) the largest gamma.
    """

    rates: Floats
    start: Floats
    coupling: Floats
    lasting: Floats
    gain_errors: Floats
    steady_push: Floats
    largest_gamma: Floats

    @classmethod
    def of(cls, air: Disturbance, unit: float = 1.0) -> Self:
        """Gather a disturbance's modes into groups, with gamma divided by ``unit``."""
        total, mean = _groups(len(air.rates))
        lasting = air.noise(_CENTRE) + air.lasting_interference(_CENTRE)
        return cls(
            rates=mean @ air.rates / unit,
            start=total.sum(axis=1) * VALUE_VARIANCE / len(air.rates),
            coupling=total @ air.coupling @ mean.T / unit**2,
            lasting=total @ lasting / unit**2,
            gain_errors=mean @ air.from_gain_errors(air.modes) / unit**2,
            steady_push=np.array([air.steady_push(_CENTRE) / unit**2]),
            largest_gamma=np.array([air.gamma.max() / unit]),
        )

    @classmethod
    def with_slopes(
        cls, gain: Floats, alpha: Floats, channel: Channel, rounds: int, *, live: bool = False
    ) -> tuple[Self, Callable[[Self], Floats]]:
        """Give the modes of this alpha, and the map from their derivatives to log alpha's.

        gamma is balanced, and scaled so that the fastest rate is about 1.
        """
        gamma = balancing_gamma(gain, alpha)
        gamma /= (gamma * (gain @ alpha)).max()
        air = Disturbance(gain, alpha, gamma, channel, rounds, live=live)
        fastest = float((air.rates**_SHARPNESS).sum() ** (1 / _SHARPNESS))
        (total, mean), modes = _groups(len(gain)), cls.of(air, fastest)

        def to_log_alpha(by: Self) -> Floats:
            slopes = PowerSlopes(air)
            slopes.interference(total.T @ by.coupling @ mean * (air.coupling > 0) / fastest**2)
            slopes.noise(by.lasting @ total / fastest**2, _CENTRE)
            slopes.lasting_interference(by.lasting @ total / fastest**2, _CENTRE)
            slopes.from_gain_errors(by.gain_errors @ mean / fastest**2)
            slopes.steady_push(by.steady_push[0] / fastest**2, _CENTRE)
            by_log_gamma = np.zeros(len(gain))
            by_log_gamma[gamma.argmax()] = by.largest_gamma @ modes.largest_gamma
            by_log_scale = by.rates @ modes.rates + by_log_gamma.sum() + 2 * _variances(by, modes)
            of_fastest = (air.rates / fastest) ** (_SHARPNESS - 1)
            by_rates = (by.rates @ mean - by_log_scale * of_fastest) / fastest
            return slopes.by_log_alpha(by_rates, by_log_gamma)

        return modes, to_log_alpha


def _variances(by: Modes, modes: Modes) -> float:
    """Give the derivative with respect to the log of a factor on all of the variances."""
    keys = "coupling", "lasting", "gain_errors", "steady_push"
    return float(sum(np.vdot(getattr(by, key), getattr(modes, key)) for key in keys))


def _groups(size: int) -> tuple[Floats, Floats]:
    """Give the (groups, modes) matrices that sum and that average each group's members.

    The slow modes decide a run, so those stay apart.
    """
    if size <= _MOST_GROUPS:
        return np.eye(size), np.eye(size)
    firsts = np.unique(np.round((size - 1) ** np.linspace(0, 1, _MOST_GROUPS)))
    group = np.searchsorted(firsts, np.arange(size), side="right")
    total = np.asarray(group == np.arange(len(firsts) + 1)[:, None], dtype=float)
    return total, total / total.sum(axis=1, keepdims=True)


class Slopes(NamedTuple):
    """The derivatives of the objective, with zeta_squared taken to be zeta²."""

    modes: Modes
    zeta: Floats
    eta: Floats


class FinalError:
    """The forecast for some modes and steps, and all that its gradient needs.

    Arrays are (..., stretches, groups), or have one more row if they are taken at the edges.

    Attributes:
        log: (...) the log of the expected CE² after the last round. Infinite if that overflows.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, modes: Modes, steps: Steps) -> None:
        self._modes, self._steps = modes, steps
        zeta, power = steps.zeta[..., None], steps.zeta_squared[..., None]

        # The mean course: the share of each mode's start that is left.
        self._loss = loss = steps.loss(modes.rates)
        self._kept, self._summed = kept, summed = steps.compound(loss)
        self._left = scan(kept, summed * steps.eta[..., None], start=1.0)
        unmixed = modes.start * self._left**2
        self._unmixed_within = steps.mean_in_stretch(unmixed)

        # The variance about that course, which both interferes and is fed by interference.
        own = np.diag(modes.coupling)
        self._others = modes.coupling - np.diag(own)
        self._variance_loss = loss * (2 - loss) - power * own
        self._variance_kept, self._variance_summed = steps.compound(self._variance_loss)
        self._forcing = self._unmixed_within @ modes.coupling.T + modes.lasting
        reach = self._variance_summed * power
        self._transitions = reach[..., None] * self._others
        diagonal = np.arange(len(own))
        self._transitions[..., diagonal, diagonal] = self._variance_kept
        self._variance = coupled_scan(self._transitions, reach * self._forcing)

        # Errors of the sounding, which last the whole run.
        self._rates = np.maximum(modes.rates[1:], _SLOWEST_RATE)
        self._potential = (1 - self._left[..., -1, 1:]) / self._rates
        self._pushed = scan(kept[..., :1], summed[..., :1] * zeta, start=0.0)

        self._error = (
            self._variance[..., -1, :].sum(axis=-1)
            + unmixed[..., -1, 1:].sum(axis=-1)
            + self._potential**2 @ (modes.start * modes.gain_errors)[1:]
            + self._pushed[..., -1, :] ** 2 @ modes.steady_push
            + _NEGLIGIBLE
        )
        self.log = np.where(self._error < np.inf, np.log(self._error), np.inf)

    def slopes(self) -> Slopes:
        """Differentiate ``log``, for one choice of steps."""
        modes, steps, by_error = self._modes, self._steps, 1 / float(self._error)
        zeta, eta = steps.zeta[:, None], steps.eta[:, None]
        summed, variance, own = self._variance_summed, self._variance[:-1], np.diag(modes.coupling)

        by_last = np.zeros_like(variance)
        by_last[0] = by_error
        by_variance = coupled_scan(_backward(self._transitions.swapaxes(1, 2)), by_last)[:0:-1]
        by_forcing = by_variance * summed * zeta**2
        by_reach = by_variance * (variance @ self._others.T + self._forcing)
        by_variance_loss = steps.through_compound(
            self._variance_loss,
            (self._variance_kept, summed),
            (by_variance * variance, by_reach * zeta**2),
        )
        by_coupling = by_forcing.T @ variance
        np.fill_diagonal(by_coupling, -(by_variance_loss * zeta**2).sum(axis=0))
        by_coupling += by_forcing.T @ self._unmixed_within
        by_zeta = 2 * steps.zeta * (by_reach * summed - by_variance_loss * own).sum(axis=1)

        by_unmixed = steps.through_mean_in_stretch(by_forcing @ modes.coupling)
        by_unmixed[-1, 1:] += by_error
        direct = 2 * modes.start * self._left * by_unmixed
        by_potential = 2 * by_error * (modes.start * modes.gain_errors)[1:] * self._potential
        direct[-1, 1:] -= by_potential / self._rates
        by_left = scan(_backward(self._kept), direct[:0:-1], start=0.0)[:0:-1]
        by_kept, by_summed = by_left * self._left[:-1], by_left * eta

        pushed = self._pushed[:, 0]
        by_pushed = 2 * by_error * modes.steady_push * pushed[-1]
        by_pushed = by_pushed * np.append(np.cumprod(self._kept[:0:-1, 0])[::-1], 1.0)
        by_kept[:, 0] += by_pushed * pushed[:-1]
        by_summed[:, 0] += by_pushed * steps.zeta
        by_zeta += by_pushed * self._summed[:, 0]

        by_loss = steps.through_compound(
            self._loss, (self._kept, self._summed), (by_kept, by_summed)
        )
        by_loss += 2 * (1 - self._loss) * by_variance_loss
        by_rates = steps.zeta @ by_loss
        by_rates[1:] -= by_potential * self._potential / self._rates
        by_modes = Modes(
            rates=by_rates,
            start=np.zeros_like(modes.start),  # No choice of powers moves it.
            coupling=by_coupling,
            lasting=by_forcing.sum(axis=0),
            gain_errors=by_error * modes.start * np.append(0.0, self._potential**2),
            steady_push=by_error * pushed[-1:] ** 2,
            largest_gamma=np.zeros(1),
        )
        by_eta = (by_loss + by_left * self._summed).sum(axis=1)
        return Slopes(by_modes, by_zeta + by_loss @ modes.rates, by_eta)


def _backward(factors: Floats) -> Floats:
    """Order a recursion's factors for its derivative, which enters after the last of them."""
    return np.concatenate([factors[:1], factors[:0:-1]])
