"""Live weights: each round's gamma, chosen for that round's links so that the mean is kept.

A round of the paper's rule takes x to (I - zeta L) x - eta (x - x[0]), where L is the Laplacian of
the weights gamma_n beta_nm alpha_m / share between the two halves. From the gains alone, then, one
knows the *transfer* M with x = M x[0]. The nodes keep their mean, whatever their values, if each
column of M sums to 1. Each round's gamma is the one near the plan's that best brings that about,
so it also repairs what earlier rounds left unbalanced.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats, Ints

_MAX_STEP = 0.9  # The most that zeta times a node's weights may sum to, far from its neighbours.
_SMALL_MOVE = 0.5  # In states. A node that can move no further than this is near its neighbours.
_PLANNED_STEP_MARGIN = 1.2  # Room to balance a node whose planned step is over _MAX_STEP.
_MOST_GAMMA = 4.0  # Times the plan's. A larger gamma would magnify the noise too much.

# The costs in ``_balance``, beside that of an error in M's column sums.
_FRESH = 1e-3  # Of imbalance as such. Noise and a rule's own steps make disagreement that M lacks.
_RIDGE = 3e-5  # Of leaving the plan's gamma. With less, one weak link would sway whole clusters.
_TOTAL = 50 * _RIDGE  # Of missing the plan's total weight.
_LEAST_ROW = 1e-3  # Of the mean weight. It keeps a ridge on a listener that hears nobody.
_SOLVES = 4

_NOISE_MARGIN = 1.5  # A noise figure from one round is itself noisy.
_SKIRTS = 3e-4  # Of the power heard. Noise up to this is the senders' phase noise, and no burst.
_HARMLESS = 0.01  # Noise below this part of a full weight's power is not worth avoiding.
_TOLERATED = 2.0  # A listener keeps its whole gamma up to this many times its usual variance.
_NOISE_MEMORY_ROUNDS = 30

_MEMORY_ROUNDS = 8
_CREEP = 1e-3  # The fraction by which even a still link may change in a round, as a radio warms.
_CHANCE = 2.0  # A running mean square this many times its expectation may still be noise.

_GOLDEN = (5**0.5 - 1) / 2  # Turns by this part of a circle never fall into step with the halves.
_PERSISTENCE = 0.8  # Of a link's departure over a round. Measured rooms have 0.7 to 0.9.
_SOUNDING_LOOKS, _MEMORY_LOOKS = 4, 32  # What a link's mean rests on, at first and at most.

_TINY = float(np.finfo(float).tiny)


def pilot_turns(round_number: int, senders: Ints, nodes: int, pilots: int) -> Ints:
    """Give the positions in ``senders`` of those that add a pilot in a round, in rising order.

    The nodes stand on a circle, and the pilots are the first senders after a mark that moves on.
    """
    return np.sort(np.argsort((senders / nodes - round_number * _GOLDEN) % 1)[:pilots])


class Totals(NamedTuple):
    """(..., nodes) the power that each listener heard from all of its senders, and its variance."""

    power_mw: Floats
    variance: Floats


class _Departures(NamedTuple):
    """What stands in for the links whose pilots wait their turn.

    Attributes:
        mean: (..., listener, sender) each link's running mean, over ``looks`` measurements.
        departure: How far it is thought to be from that.
        movement: (..., 1, 1) the running mean square of the departures, relative to the means.
    """

    mean: Floats
    looks: Floats
    departure: Floats
    movement: Floats

    def after(
        self, gain: Floats, heard: Bools, apart: Bools, alpha: Floats, totals: Totals
    ) -> Self:
        """Take the links that were heard, and let the others make up each listener's total."""
        looks = np.minimum(self.looks + heard, _MEMORY_LOOKS)
        mean = self.mean + heard * (gain - self.mean) / looks
        departure = np.where(heard, gain - mean, _PERSISTENCE * self.departure)
        usual_mw = mean * alpha
        rows_mw = _positive(usual_mw.sum(axis=-1, keepdims=True))
        moved, held = (
            (heard * (each / rows_mw) ** 2).sum(axis=(-2, -1), keepdims=True)
            for each in (departure * alpha, usual_mw)
        )
        movement = self.movement + (moved / _positive(held) - self.movement) / 2
        doubt = (apart & ~heard) * movement * usual_mw**2
        miss_mw = totals.power_mw - (apart * (mean + departure)) @ alpha
        miss_per_doubt = miss_mw / _positive(doubt.sum(axis=-1) + totals.variance)
        departure = np.maximum(departure + doubt * miss_per_doubt[..., None] / alpha, -mean)
        return type(self)(mean, looks, departure, movement)


@dataclass(frozen=True, eq=False)
class LinkFilter:
    """A Kalman filter for each link, which learns how much that link moves.

    A link that moves by more than the noise of a measurement is taken as just heard. A still link
    that is heard poorly is averaged over many rounds, and stays near its sounded gain.

    Attributes:
        gain: (..., listener, sender) the best estimate, linear.
        variance: That estimate's.
        excess: The running mean square by which measurements missed the estimate, less what
            their noise could explain.
    """

    gain: Floats
    variance: Floats
    excess: Floats

    @classmethod
    def sounded(cls, gain: Floats) -> Self:
        """Begin at the gains of a sounding, which is far more exact than a round."""
        zeros = np.zeros_like(gain)
        return cls(gain, zeros, zeros)

    def after(self, measured: Floats, variance: Floats | float, apart: Bools) -> Self:
        """Give the filter after a round in which the (listener, sender) links ``apart`` were on.

        A link whose gain or variance is not finite was missed.
        """
        miss = measured - self.gain
        heard = np.isfinite(miss + variance) & apart
        miss, noise = np.where(heard, miss, 0.0), np.where(heard, variance, 0.0)
        on = heard.astype(float)
        surprise = miss**2 - _CHANCE * noise
        excess = self.excess + on * (surprise - self.excess) / _MEMORY_ROUNDS
        sudden = surprise - 3 * _CHANCE * noise  # One miss alone must be twice as far out.
        prior = self.variance + (_CREEP * self.gain) ** 2
        prior = prior + on * np.maximum(np.maximum(excess, sudden), 0.0)
        trust = on * prior / (prior + noise + _TINY)
        return type(self)(np.maximum(self.gain + trust * miss, 0.0), (1 - trust) * prior, excess)


@dataclass(frozen=True, eq=False)
class _Past:
    """All that the rounds so far have left.

    Attributes:
        transfer: M.
        noisiness: (..., nodes) the running mean of the logarithm of ``_noise_rise``.
    """

    links: LinkFilter
    transfer: Floats
    noisiness: Floats
    departures: _Departures


class LiveWeights:
    """Finds each round's gamma from the gains that were heard in it, and never from a value.

    Args:
        plan: Its gamma and its total weight are what a round stays near.
        sounded_gain: (listener, sender) the gains that the plan was made for.
        noise_mw: (nodes,) the sounded noise power.
        share: The fraction of rounds in which a node hears a given neighbour.
    """

    def __init__(self, plan: Plan, sounded_gain: Floats, noise_mw: Floats, share: float) -> None:
        self._plan, self._noise_mw = plan, np.asarray(noise_mw, dtype=float)
        self._weight_per_gain = plan.gamma[:, None] * plan.alpha / share
        self._weight_per_mw = plan.gamma / share
        self._sounded_weights = self._weight_per_gain * sounded_gain
        self._identity = np.eye(len(plan.nodes))
        zeros = np.zeros_like(sounded_gain)
        departures = _Departures(sounded_gain, zeros + _SOUNDING_LOOKS, zeros, zeros[:1, :1])
        self._past = self._next = _Past(
            LinkFilter.sounded(sounded_gain), self._identity, zeros[0], departures
        )

    def gamma(
        self,
        round_number: int,
        gain: Floats,
        gain_variance: Floats | float,
        halves: Bools,
        noise_mw: Floats,
        totals: Totals | None = None,
    ) -> Floats:
        """Give (..., nodes) gamma for a round. Leading axes are realizations of a simulation.

        Args:
            round_number: From 1, within the plan.
            gain: (..., listener, sender) as measured in this round; NaN where it was not.
            gain_variance: The variance of each of those linear gains.
            halves: (nodes,) which half each node is in.
            noise_mw: (..., nodes) the noise of the moment.
            totals: Given where pilots take turns, so that links which were not heard are inferred.
        """
        past, apart = self._past, halves[:, None] != halves
        zeta, eta = self._plan.zeta[round_number - 1], self._plan.eta[round_number - 1]
        links = past.links.after(gain, gain_variance, apart)
        departures, known = past.departures, links.gain
        if totals is not None:
            heard = apart & np.isfinite(gain)
            departures = departures.after(known, heard, apart, self._plan.alpha, totals)
            known = departures.mean + departures.departure
        laplacian = known * (-self._weight_per_gain * apart)
        _diagonal(laplacian)[...] = rows = -_row_sums(laplacian)
        moved = laplacian @ past.transfer

        # Interference that never pauses must be lived with, so a burst is judged by the usual.
        noisiness = np.log(self._noise_rise(rows, noise_mw))
        memory = min(round_number + 2, _NOISE_MEMORY_ROUNDS)
        usual = past.noisiness + (noisiness - past.noisiness) / memory
        trust = np.minimum(_TOLERATED * np.exp(usual - noisiness), 1.0)

        planned_rows = (self._sounded_weights * apart).sum(axis=-1)
        most = np.minimum(_stable_factor(zeta, rows, planned_rows, moved), _MOST_GAMMA * trust)
        level = planned_rows.sum() / _positive(_row_sums(rows))[..., None]
        factor = np.minimum(np.minimum(level, _MOST_GAMMA / 2) * trust, most)
        pulled = (1 - eta) * past.transfer + eta * self._identity
        if zeta > 0:
            owed = (_ones(len(halves)) @ pulled - 1) / zeta
            factor = _balance(laplacian, moved, owed, rows, factor, most)
        # A plan that diverges is clipped on the nodes. Here the clip keeps the numbers finite.
        transfer = (pulled - zeta * factor[..., None] * moved).clip(-2.0, 2.0)
        self._next = _Past(links, transfer, usual, departures)
        return np.asarray(self._plan.gamma * factor)

    def commit(self) -> None:
        """Keep the last call of ``gamma``. A void round, which is not kept, leaves no mark."""
        self._past = self._next

    def _noise_rise(self, rows: Floats, noise_mw: Floats) -> Floats:
        """Give the variance of what a node hears in this noise, over that in the sounded."""

        def variance(power_mw: Floats) -> Floats:
            noise = power_mw * self._weight_per_mw
            return np.asarray(2 * rows * noise + noise**2 + _HARMLESS**2)

        skirts_mw = _SKIRTS * rows / self._weight_per_mw
        present_mw = np.fmax(noise_mw / _NOISE_MARGIN - skirts_mw, self._noise_mw)
        return variance(present_mw) / variance(self._noise_mw)


def _stable_factor(zeta: float, rows: Floats, planned_rows: Floats, moved: Floats) -> Floats:
    """Give (..., nodes) the largest factor on the plan's gamma that throws no state past its range.

    A plan for several hops overshoots on purpose, which is safe once neighbours nearly agree.
    """
    near = _SMALL_MOVE / _positive(zeta * _row_sums(np.abs(moved)))
    planned = _PLANNED_STEP_MARGIN * planned_rows / _positive(rows)
    return np.maximum(_MAX_STEP / _positive(zeta * rows), np.minimum(planned, near))


def _balance(
    laplacian: Floats, moved: Floats, owed: Floats, rows: Floats, wanted: Floats, most: Floats
) -> Floats:
    """Find (..., nodes) the factors u on the plan's gamma, each from 0 to ``most``.

    With ``moved`` = L M, they minimise |u' L M - owed|² + fresh |u' L|², plus a ridge toward
    ``wanted`` and toward its total weight. A factor that passes a bound is held there, and the
    others are solved for again. What that leaves unbalanced is owed to the next round.
    """
    nodes = rows.shape[-1]
    mean_row = _positive(_row_sums(rows) / nodes)[..., None]
    ridge = _RIDGE * mean_row * (rows + _LEAST_ROW * mean_row)
    total = (_TOTAL / nodes) ** 0.5 * rows
    terms = np.concatenate([moved, _FRESH**0.5 * laplacian, total[..., None]], axis=-1)
    system = terms @ np.ascontiguousarray(terms.mT)
    _diagonal(system)[...] += ridge
    goal = (moved @ owed[..., None])[..., 0] + ridge * wanted
    goal += total * np.vecdot(total, wanted)[..., None]

    # Each further solve is for those realizations alone in which a factor has just been held.
    system, goal = system.reshape(-1, nodes, nodes), goal.reshape(-1, nodes)
    most, held = most.reshape(-1, nodes), np.zeros(goal.shape, dtype=bool)
    factors, unsettled = np.empty_like(goal), np.arange(len(goal))
    for _ in range(_SOLVES):
        free = np.linalg.solve(system, goal[..., None])[..., 0]
        factors[unsettled] = factor = np.minimum(np.maximum(free, 0.0), most)
        outside = (factor != free) & ~held
        if not outside.any():
            break
        again = np.flatnonzero(outside.any(axis=-1))
        unsettled, most, held = unsettled[again], most[again], (held | outside)[again]
        system = np.where(held[..., None], np.eye(nodes), system[again])
        goal = np.where(held, factor[again], goal[again])
    return factors.reshape(wanted.shape)


def _row_sums(matrices: Floats) -> Floats:
    """Sum over the last axis. For many short rows, a product is several times faster."""
    size = matrices.shape[-1]
    return (matrices.reshape(-1, size) @ _ones(size)).reshape(matrices.shape[:-1])


@cache
def _ones(size: int) -> Floats:
    return np.ones(size)


def _diagonal(matrices: Floats) -> Floats:
    """Give a view of the diagonals that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def _positive(numbers: Floats) -> Floats:
    return np.maximum(numbers, 1e-100)
