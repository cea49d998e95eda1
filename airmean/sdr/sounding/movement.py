"""How much and how fast the links moved while they were sounded.

Tests come as (passes, listener, sender), NaN where a pass had none. Each link counts by its share
of what its listener hears, since that is its share in the weights.
"""

import math

import numpy as np

from airmean.core.types import Floats

_DB_A_NEPER = 10 / math.log(10)
_FASTEST_S = 0.05
_DRIFT_HORIZON_S = 20.0  # From the sounding to the rounds that count most.
_MOST_LEVEL_ERROR_DB = 0.3  # Assumed. More than this is the room's movement, which hides it.


def row_shares(gain: Floats) -> Floats:
    """Give (listener, sender) weights that sum to 1, if every node hears something."""
    return np.asarray(gain / np.maximum(gain.sum(axis=1, keepdims=True), 1e-300) / len(gain))


def scatter(tests: Floats, variance: Floats, gain: Floats) -> float:
    """Give the relative standard deviation of a link's tests, beyond that of their noise."""
    halved_squares, weights, _ = _changes(tests, variance, gain, tests)
    return math.sqrt(max(_mean(halved_squares, weights), 0))


def movement(tests: Floats, variance: Floats, gain: Floats, time_s: Floats) -> tuple[float, float]:
    """Give the links' standard deviation in dB, and the time in which they forget it to 1/e.

    Half the squared change over a lag is fitted by sigma² (1 - exp(-lag / tau)). A sounding cannot
    tell how far links will go that move slower than it lasts, so tau is held to its length.
    """
    halved_squares, weights, lags_s = _changes(tests, variance, gain, time_s)
    if _mean(halved_squares, weights) <= 0:
        return 0.0, 1.0
    fits = []
    for tau_s in np.geomspace(_FASTEST_S, max(lags_s.max() / 2, _FASTEST_S), 16).tolist():
        shape = -np.expm1(-lags_s / tau_s)
        # The scatter of a squared change grows with its mean, so the errors are relative ones.
        level = max(_mean(halved_squares / shape, weights), 1e-20)
        fits.append((math.log(level) + _mean(np.log(shape), weights), level, tau_s))
    _, level, tau_s = min(fits)
    return min(_DB_A_NEPER * math.sqrt(level), 30.0), tau_s


def level_error_db(tests: Floats, variance: Floats, gain: Floats, time_s: Floats) -> float:
    """Give how far one radio's gain will be off in the rounds, by its attenuator and its drift.

    The last pass must have been sent at another attenuation than the others.
    """
    squares, weights, lags_s = _changes(tests[:-1], variance[:-1], gain, time_s[:-1])
    # A steady drift changes a link by both of its radios' rates, in proportion to the lag.
    drift = (
        max(_mean(squares, weights), 0) * _DRIFT_HORIZON_S**2 / max(_mean(lags_s**2, weights), 1e-9)
    )
    step, weights, _ = _changes(tests[-2:], variance[-2:], gain, time_s[-2:])
    error_db = _DB_A_NEPER * math.sqrt(drift + 2 * max(_mean(step, weights), 0))
    return min(error_db, _MOST_LEVEL_ERROR_DB)


def _changes(
    tests: Floats, variance: Floats, gain: Floats, time_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give, for every two tests of a link: half their squared log ratio less noise, weight, lag."""
    clear = np.nan_to_num(tests) > 10 * np.sqrt(np.nan_to_num(variance, nan=np.inf))
    kept = np.where(clear & (gain > 0), tests, np.nan)
    log_gain, noise = np.log(kept), variance / kept**2
    early, late = np.triu_indices(len(tests), 1)
    noises = (noise[early] + noise[late]) / 2
    squares = (log_gain[late] - log_gain[early]) ** 2 / 2 - noises
    both = np.isfinite(squares)
    if not both.any():
        return np.zeros(0), np.zeros(0), np.zeros(0)
    # Where noise is all that scatters a link, it says little about the movement.
    typical = max(float(np.median(squares[both])), 1e-8)
    weights = row_shares(gain) / (1 + noises / typical) ** 2
    return squares[both], weights[both], (time_s[late] - time_s[early])[both]


def _mean(values: Floats, weights: Floats) -> float:
    return float(values @ weights / weights.sum()) if weights.size else 0.0
