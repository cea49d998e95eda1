"""How much and how fast the links moved while they were sounded.

Each link counts by its share of what its listener hears, since that is its share in the weights.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airmean.core.types import Floats

_DB_A_SHARE = 10 / math.log(10)
_FASTEST_S = 0.05
_DRIFT_HORIZON_S = 15.0  # From the sounding to the rounds that count most.
_MOST_LEVEL_ERROR_DB = 0.3  # Assumed. More than this is the room's movement, which hides it.


@dataclass(frozen=True, eq=False)
class Series:
    """Every link's tests, as (passes, listener, sender), NaN where a pass had none.

    Attributes:
        weight: Of each test in the link's mean: its captures, less where a burst hit them.
    """

    gain: Floats
    variance: Floats
    weight: Floats
    time_s: Floats

    def paired(self) -> "Series":
        """Merge each pass with its mirror, which cancels a gain's slope over the places."""
        weight = self.weight[::2] + self.weight[1::2]
        one, two = self.weight[::2] / weight, self.weight[1::2] / weight
        return Series(
            one * self.gain[::2] + two * self.gain[1::2],
            one**2 * self.variance[::2] + two**2 * self.variance[1::2],
            weight,
            self.time_s[::2],
        )


class _Changes(NamedTuple):
    """For every two tests of one link: half their squared log ratio less its noise, and the lag."""

    squares: Floats
    lags_s: Floats
    weights: Floats

    def mean(self, figures: Floats) -> float:
        return float(figures @ self.weights / self.weights.sum()) if self.weights.size else 0.0


def row_shares(gain: Floats) -> Floats:
    """Give (listener, sender) weights that sum to 1, if every node hears something."""
    return np.asarray(gain / np.maximum(gain.sum(axis=1, keepdims=True), 1e-300) / len(gain))


def scatter(tests: Series, gain: Floats) -> float:
    """Give the relative standard deviation of a link's tests, beyond that of their noise."""
    changes = _changes(tests, gain)
    return math.sqrt(max(changes.mean(changes.squares), 0))


def movement(tests: Series, gain: Floats) -> tuple[float, float]:
    """Give the links' standard deviation in dB, and the time in which they forget it to 1/e.

    Half the squared change over a lag is fitted by sigma² (1 - exp(-lag / tau)). A sounding cannot
    tell how far links will go that move slower than it lasts, so tau is held to half its length.
    """
    changes = _changes(tests, gain)
    if changes.mean(changes.squares) <= 0:
        return 0.0, 1.0
    fits = []
    for tau_s in np.geomspace(_FASTEST_S, max(changes.lags_s.max() / 2, _FASTEST_S), 16).tolist():
        shape = -np.expm1(-changes.lags_s / tau_s)
        # The likelihood of Gaussian changes whose variances have this shape.
        level = max(changes.mean(changes.squares / shape), 1e-20)
        fits.append((math.log(level) + changes.mean(np.log(shape)), level, tau_s))
    _, level, tau_s = min(fits)
    return min(_DB_A_SHARE * math.sqrt(level), 30.0), tau_s


def level_error_db(tests: Series, attenuated: Series, gain: Floats) -> float:
    """Give how far one radio's gain will be off in the rounds, by its drift and its attenuator.

    Args:
        attenuated: Two passes that differ only in the senders' attenuation.
    """
    # A steady drift adds to the squared change as the lag squared, and scatter adds a constant.
    changes, steps = _changes(tests, gain), _changes(attenuated, gain)
    centred = changes.lags_s**2 - changes.mean(changes.lags_s**2)
    rate = changes.mean(centred * changes.squares) / max(changes.mean(centred**2), 1e-9)
    variance = max(rate, 0) * _DRIFT_HORIZON_S**2 + max(steps.mean(steps.squares), 0)
    return min(_DB_A_SHARE * math.sqrt(variance), _MOST_LEVEL_ERROR_DB)


def _changes(tests: Series, gain: Floats) -> _Changes:
    clear = (tests.gain > 10 * np.sqrt(tests.variance)) & (gain > 0)
    kept = np.where(clear, tests.gain, np.nan)
    log_gain, noise = np.log(kept), tests.variance / kept**2
    early, late = np.triu_indices(len(kept), 1)
    noises = (noise[early] + noise[late]) / 2
    squares = (log_gain[late] - log_gain[early]) ** 2 / 2 - noises
    both = np.isfinite(squares)
    # Where noise is all that scatters a link, it says little about the movement.
    typical = max(float(np.median(squares[both])), 1e-8) if both.any() else 1.0
    weights = row_shares(gain) / (1 + noises / typical) ** 2
    return _Changes(squares[both], (tests.time_s[late] - tests.time_s[early])[both], weights[both])
