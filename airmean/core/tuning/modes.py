"""All that the objective needs to know of one choice of powers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from airmean.core.channel import Channel
from airmean.core.forecast.disturbance import Disturbance
from airmean.core.power.mixing import balancing_gamma
from airmean.core.tuning.power_slopes import PowerSlopes
from airmean.core.types import Floats

_VALUE_VARIANCE = 1 / 3  # Of a state that is uniform in [-1, 1].
_CENTRE = 0.3  # A typical distance of the mean from the middle of the range.
_MOST_GROUPS = 20
_SHARPNESS = 30  # The order of the norm that stands in for the largest rate, which has corners.


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of one choice of alpha, or the objective's derivatives with respect to them.

    gamma is balanced, and scaled so that the fastest rate is about 1. Modes of like rate are
    gathered into groups, so that the objective's cost does not grow with the network.

    Attributes:
        rates: (groups,) each group's mean rate. The first group is the mean alone.
        start: (groups,) the expected square of its starting amplitude.
        coupling: (groups, groups) the interference in the row's group from the column's.
        lasting: (groups,) the noise and interference that remain at consensus.
        gain_errors: (groups,) ``Disturbance.from_gain_errors`` of a mode in the group.
        noise_errors: (1,) ``Disturbance.from_noise_errors``.
        largest_gamma: (1,).
    """

    rates: Floats
    start: Floats
    coupling: Floats
    lasting: Floats
    gain_errors: Floats
    noise_errors: Floats
    largest_gamma: Floats

    @classmethod
    def of(
        cls, gain: Floats, alpha: Floats, channel: Channel, rounds: int, *, live: bool = False
    ) -> Self:
        """Find the modes that this alpha gives."""
        return cls.with_slopes(gain, alpha, channel, rounds, live=live)[0]

    @classmethod
    def with_slopes(
        cls, gain: Floats, alpha: Floats, channel: Channel, rounds: int, *, live: bool = False
    ) -> tuple[Self, Callable[[Self], Floats]]:
        """Also give the map from derivatives with respect to the modes to those for log alpha."""
        gamma = balancing_gamma(gain, alpha)
        gamma /= (gamma * (gain @ alpha)).max()
        air = Disturbance(gain, alpha, gamma, channel, rounds, live=live)
        fastest = float((air.rates**_SHARPNESS).sum() ** (1 / _SHARPNESS))
        total = _groups(len(gain))
        mean = total / total.sum(axis=1, keepdims=True)
        coupling = air.interference(air.modes)
        modes = cls(
            rates=mean @ air.rates / fastest,
            start=total.sum(axis=1) * _VALUE_VARIANCE / len(gain),
            coupling=total @ coupling @ mean.T / fastest**2,
            lasting=total @ (air.noise(_CENTRE) + air.lasting_interference(_CENTRE)) / fastest**2,
            gain_errors=mean @ air.from_gain_errors(air.modes) / fastest**2,
            noise_errors=np.array([air.from_noise_errors(_CENTRE) / fastest**2]),
            largest_gamma=np.array([gamma.max() / fastest]),
        )

        def to_log_alpha(by: Self) -> Floats:
            slopes = PowerSlopes(air)
            slopes.interference(total.T @ by.coupling @ mean * (coupling > 0) / fastest**2)
            slopes.noise(by.lasting @ total / fastest**2, _CENTRE)
            slopes.lasting_interference(by.lasting @ total / fastest**2, _CENTRE)
            slopes.from_gain_errors(by.gain_errors @ mean / fastest**2)
            slopes.from_noise_errors(by.noise_errors[0] / fastest**2, _CENTRE)
            by_log_gamma = np.zeros(len(gain))
            by_log_gamma[gamma.argmax()] = by.largest_gamma @ modes.largest_gamma
            by_log_scale = by.rates @ modes.rates + by_log_gamma.sum() + 2 * _variances(by, modes)
            of_fastest = (air.rates / fastest) ** (_SHARPNESS - 1)
            by_rates = (by.rates @ mean - by_log_scale * of_fastest) / fastest
            return slopes.by_log_alpha(by_rates, by_log_gamma)

        return modes, to_log_alpha


def _variances(by: Modes, modes: Modes) -> float:
    """Give the derivative with respect to the log of a factor on all of the variances."""
    keys = "coupling", "lasting", "gain_errors", "noise_errors"
    return float(sum(np.vdot(getattr(by, key), getattr(modes, key)) for key in keys))


def _groups(size: int) -> Floats:
    """Give (groups, modes) 1 for members. Slow modes decide the run, so those stay apart."""
    if size <= _MOST_GROUPS:
        return np.eye(size)
    firsts = np.unique(np.round((size - 1) ** np.linspace(0, 1, _MOST_GROUPS)))
    group = np.searchsorted(firsts, np.arange(size), side="right")
    return np.asarray(group == np.arange(len(firsts) + 1)[:, None], dtype=float)
