"""How good a result is and, if it is poor, why. Both go by what the nodes' estimates did.

The error has two parts: how far the nodes are apart, and the offset of their mean. Balanced
weights leave that mean where it is, so the way in which it moves tells the causes apart. Noise
shakes it in every round, imbalance moves it only while the nodes are apart, and a steady push
carries it on after they agree.
"""

from typing import NamedTuple

import numpy as np

from airmean.core.choices import PAPER_SCHEMES
from airmean.core.units import Floats, Ints
from airmean.experiment.results import Cause, Outcome, Results

MOVING_DB = 0.5
"""Links that move by more than this (RMS) unbalance sounded weights. Warming radios move less."""

FAR_OFF = 4.0
"""Chance alone takes an error to so many times its prediction in about one run of 700."""

_ROUNDING = 1e-9  # Values that differ by less than this share of the range are the same.
_NOISE_DEVIATIONS = 2.5  # An error within so many standard deviations of the noise is its doing.
_TRADED_DEVIATIONS = 6.0  # Likewise under a plan that trades mixing against noise.
_PUSH_DEVIATIONS = 4.0  # A random walk hardly ever strays this far.
_PUSH_SPREADS = 3.0  # So many times the nodes' RMS spread is past all of them.
_CLOSED_IN = 0.4  # The spread in the later half of the rounds, over that in the earlier.
_KEPT_PACE = 0.3  # The later half's share of the drift. It is under a half, as the steps taper.
_LEAST_PUSH = 0.1  # The share of the offset that must come after agreement.
_LEAST_ROUNDS = 8  # Fewer say nothing of what is steady and what is random.
_BALANCING_ROUNDS = 20  # In fewer, even live weights cannot balance the half-duplex schedule.


class Accuracy(NamedTuple):
    """An error, beside what it would be if the nodes exchanged nothing.

    Attributes:
        error: The final CE or, with readings that change, the tracking CE. Entries of a vector on
            which the nodes agreed from the start are left out.
        start: The starting error, or the readings' own spread. It is 0 if there was none.
        entry_shares: (size,) each entry's final error over its own start, or NaN if it had none.
            It is empty for one number, and for readings that change.
    """

    error: float
    start: float
    entry_shares: Floats = np.empty(0)


def accuracy(results: Results, outcome: Outcome) -> Accuracy:
    """Measure one scheme's error. The entries of a vector are those of the first realization."""
    curves = outcome.curves
    if curves.readings_change:
        return Accuracy(curves.tracking_ce or 0.0, curves.tracking_spread or 0.0)
    starts = _rms(results.values[results.remaining] - results.target_mean, axis=0)
    varied = starts > _ROUNDING * results.value_range.half_widths
    if results.size == 1 or not varied.any():
        return Accuracy(curves.final_ce, results.initial_ce * bool(varied.any()))
    ends = _rms(curves.final_values[results.remaining] - results.target_mean, axis=0)
    shares = ends / np.where(varied, starts, np.nan)
    if varied.all():
        return Accuracy(curves.final_ce, results.initial_ce, shares)
    return Accuracy(float(_rms(ends[varied])), float(_rms(starts[varied])), shares)


def links_moved(results: Results) -> bool:
    """Tell whether the links moved or, where nothing measured them, whether they may have."""
    links, experiment = results.run and results.run.links, results.experiment
    if links and links.movement_db is not None:
        return links.movement_db > MOVING_DB
    on_radios = results.source in ("virtual", "hardware")
    return results.on_bench and (on_radios or experiment.room != "still" or bool(experiment.trace))


def find_cause(results: Results, offsets: Floats, spreads: Floats) -> Cause:
    """Name what did most to spoil the best scheme's result.

    Args:
        results: Those of a simulation or of one run.
        offsets: (points, entries) the nodes' mean less the right one, in the last stage's rounds.
        spreads: (points,) the nodes' RMS distance from their own mean, over the same entries.
    """
    plan, curves, links = results.best.plan, results.best.curves, results.run and results.run.links
    offset, spread = _parts(results, offsets, spreads)
    if not plan.zeta.any():  # The rule weighs nothing, as when the nodes send digits in turn.
        return "noise"
    if curves.readings_change and _lags(offsets, curves.moving_mean):
        return "lag"
    if links and offset > spread and (links.explained_shift or 0) > offset / 2:
        return "imbalance"

    rounds = curves.rounds[-len(offsets) :] - (results.run.first_round - 1 if results.run else 0)
    index = np.arange(rounds[-1]).clip(max=plan.rounds - 1)
    zeta, eta = plan.zeta[index], plan.eta[index].clip(max=1)
    moves = np.diff(offsets, axis=0)
    if results.rule.built_in:  # These pull the mean back by eta, which would hide a push.
        moves += _between(eta, rounds).clip(max=1)[:, None] * offsets[:-1]
    stale = plan.weights == "sounded" and links_moved(results)
    if results.rule.finds_mean and _is_pushed(offsets, spreads, moves, by_pace=not stale):
        return "push"

    squares = np.mean(moves**2, axis=1)
    if not plan.tables:
        noise = _noise(squares, spreads[:-1], _between(zeta**2, rounds)) * _exposure(zeta, eta)
    elif stale:
        noise = 0.0
    else:  # The noise follows the rule's own tables, so the late rounds do not stand for the rest.
        noise = np.sqrt(squares.sum())
    # A tuned plan leaves the nodes apart on purpose where mixing faster would let in more noise.
    traded = spread >= offset and plan.name not in PAPER_SCHEMES and not curves.readings_change
    deviations = _TRADED_DEVIATIONS if traded else _NOISE_DEVIATIONS
    if len(moves) >= _LEAST_ROUNDS and np.hypot(offset, spread) < deviations * noise:
        return "noise"
    if spread >= offset:
        return "lag" if curves.readings_change else "mixing"
    return _cause_of_offset(results, int(rounds[-1]))


def _cause_of_offset(results: Results, rounds: int) -> Cause:
    """Name what moved the mean while the nodes were apart."""
    best = results.best
    if not results.on_bench or links_moved(results):
        return "imbalance"
    sources = ("noise", "interference") if results.experiment.tones == "shared" else ("noise",)
    noisy = best.prediction if best.prediction and best.prediction.limited_by in sources else None
    if noisy and best.curves.final_ce < FAR_OFF * noisy.ce:
        return "noise"
    balanced = best.plan.weights == "live" and rounds >= _BALANCING_ROUNDS
    return "distortion" if balanced else "imbalance"


def _parts(results: Results, offsets: Floats, spreads: Floats) -> tuple[float, float]:
    """Split the error into the offset of the nodes' mean and their distance from it."""
    curves = results.best.curves
    if not results.has_answer:
        return 0.0, float(spreads[-1])
    if curves.readings_change:
        later = len(spreads) // 2
        return float(_rms(offsets[later:])), float(_rms(spreads[later:]))
    if results.size > 1:
        return float(_rms(offsets[-1])), float(spreads[-1])
    return max(curves.final_ce**2 - curves.final_rmse**2, 0) ** 0.5, curves.final_rmse


def _lags(offsets: Floats, moving_mean: Floats | None) -> bool:
    """Tell whether the nodes' mean takes up less than half of each change in the true one."""
    assert moving_mean is not None
    changes = np.diff(moving_mean[-len(offsets) :])
    return bool(-np.diff(offsets[:, 0]) @ changes > changes @ changes / 2)


def _is_pushed(offsets: Floats, spreads: Floats, moves: Floats, *, by_pace: bool) -> bool:
    """Look for a round after which the mean went on outward, as chance and weights would not.

    Weights, however unbalanced, keep the mean among the nodes, and move it less as they close in.
    So it is pushed if it passes them, or if it keeps its pace in the later half though they agree.
    Weights that links have left behind can keep that pace by chance, so then it does not count.
    """
    drift = np.cumsum(moves[::-1], axis=0)[::-1]
    left, half = np.arange(len(moves), 0, -1), len(moves) // 2
    length, offset = _rms(drift, axis=1), _rms(offsets[-1])
    scatter = np.cumsum(np.mean(moves**2, axis=1)[::-1])[::-1] - length**2 / left
    steady = (left >= _LEAST_ROUNDS) & (drift @ offsets[-1] > 0)
    steady &= (length**2 > _PUSH_DEVIATIONS**2 * scatter) & (length > _LEAST_PUSH * offset)
    passed = length > _PUSH_SPREADS * np.maximum.accumulate(spreads[::-1])[:0:-1]
    closed_in = spreads[half:].mean() < _CLOSED_IN * spreads[: half + 1].mean()
    kept_pace = by_pace and steady[half] and closed_in and length[half] > _KEPT_PACE * length[0]
    return bool(kept_pace or (steady & passed).any())


def _noise(squares: Floats, spreads: Floats, step_squares: Floats) -> float:
    """Give how far a step of 1 shakes the mean, from the quarter of the rounds that agree best."""
    calm = spreads <= np.quantile(spreads, 0.25)
    return float(np.sqrt(squares[calm].sum() / (step_squares[calm].sum() or np.inf)))


def _exposure(zeta: Floats, eta: Floats) -> float:
    """Give how much of a noise of 1 in each round is still in the mean at the end."""
    kept = np.append(np.cumprod(1 - eta[:0:-1])[::-1], 1.0)
    return float(np.linalg.norm(zeta * kept))


def _between(by_round: Floats, rounds: Ints) -> Floats:
    """Add up a figure of each round from one kept round to the next."""
    return np.diff(np.append(0.0, np.cumsum(by_round))[rounds])


def _rms(numbers: Floats, axis: int | None = None) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(np.sqrt(np.mean(np.square(numbers), axis=axis)))
