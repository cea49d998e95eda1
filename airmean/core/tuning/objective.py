"""What ``tuned`` minimises: the forecast of the last CE², for values uniform in the range."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from airmean.core.channel import Channel
from airmean.core.forecast.disturbance import Disturbance
from airmean.core.forecast.recursion import exposure, remaining, variances
from airmean.core.forecast.steps import Steps
from airmean.core.power.mixing import balancing_gamma
from airmean.core.types import Floats, Ints

_VALUE_VARIANCE = 1 / 3
_CENTRE = 0.3  # A typical distance of the mean from the middle of the range.
_MOST_GROUPS = 20
_NEGLIGIBLE = 1e-12  # CE² that is not worth a step, so that a noise-free search ends.


@dataclass(frozen=True, eq=False)
class Modes:
    """All that the objective needs of one choice of alpha. Leading axes hold several choices.

    gamma is balanced, and scaled so that the fastest rate is about 1. Modes of like rate are
    gathered into groups, so that the objective's cost does not grow with the network.

    Attributes:
        rates: (..., groups) each group's mean rate. The first group is the mean alone.
        start: (..., groups) the expected square of its starting amplitude.
        coupling: (..., groups, groups) the interference in the row's group from the column's.
        lasting: (..., groups) the noise and interference that remain at consensus.
        gain_errors: (..., groups) the mean's variance from sounded gains, per unit of potential².
        noise_errors: (..., 1) the mean's variance from sounded noise, per unit of exposure².
        largest_gamma: (..., 1).
    """

    rates: Floats
    start: Floats
    coupling: Floats
    lasting: Floats
    gain_errors: Floats
    noise_errors: Floats
    largest_gamma: Floats

    @classmethod
    def of(cls, gain: Floats, alpha: Floats, channel: Channel, rounds: int) -> Self:
        """Find the modes that this alpha gives."""
        gamma = balancing_gamma(gain, alpha)
        gamma /= (gamma * (gain @ alpha)).max()
        air = Disturbance(gain, alpha, gamma, channel, rounds)
        fastest = float(np.linalg.norm(air.rates, 30))  # A smooth maximum.
        firsts = _group_starts(len(gain))
        counts = np.diff(firsts, append=len(gain))

        def total(by_mode: Floats) -> Floats:
            return np.asarray(np.add.reduceat(by_mode, firsts, axis=-1))

        return cls(
            rates=total(air.rates) / counts / fastest,
            start=counts * _VALUE_VARIANCE / len(gain),
            coupling=total(total(air.interference(air.modes).T).T) / counts / fastest**2,
            lasting=total(air.noise(_CENTRE) + air.lasting_interference(_CENTRE)) / fastest**2,
            gain_errors=total(air.from_gain_errors(air.modes)) / counts / fastest**2,
            noise_errors=np.array([air.from_noise_errors(_CENTRE) / fastest**2]),
            largest_gamma=np.array([gamma.max() / fastest]),
        )

    @classmethod
    def stack(cls, choices: Sequence[Self]) -> Self:
        """Put several choices side by side."""
        return cls(*(np.array([getattr(each, f.name) for each in choices]) for f in fields(cls)))


def log_final_error(modes: Modes, steps: Steps) -> Floats:
    """Give (...) the log of the expected CE² after the last round."""
    left = np.clip(remaining(steps, modes.rates), -1e15, 1e15)
    unmixed = modes.start[..., None, :] * left**2
    forcing = steps.mean_in_stretch(unmixed) @ np.swapaxes(modes.coupling, -1, -2)
    forcing += modes.lasting[..., None, :]
    random = variances(steps, modes.rates, modes.coupling, forcing[..., None])
    error = random[..., -1, :, 0].sum(axis=-1) + unmixed[..., -1, 1:].sum(axis=-1)
    if modes.noise_errors.any() or modes.gain_errors.any():
        potential = (1 - left[..., -1, 1:]) / np.maximum(modes.rates[..., 1:], 1e-15)
        error += ((modes.start * modes.gain_errors)[..., 1:] * potential**2).sum(axis=-1)
        pushed = exposure(steps, modes.rates[..., :1])[..., -1, :]
        error += (modes.noise_errors * pushed**2)[..., 0]
    return np.asarray(np.log(error + _NEGLIGIBLE))


def _group_starts(size: int) -> Ints:
    """Keep the slow modes apart, since they decide the run, and gather ever more of the fast."""
    if size <= _MOST_GROUPS:
        return np.arange(size)
    firsts = np.geomspace(1, size - 1, _MOST_GROUPS).round().astype(np.int64)
    return np.unique(np.append(0, firsts))
