"""The recursions that each mode's mean and variance follow, over stretches of rounds.

With constant steps a recursion has a closed form, so a forecast takes each stretch as one step.

With the rate l, one round maps a mode's amplitude a to (1 - zeta l - eta) a + eta a[0] + zeta w,
where w is the disturbance. Clipping is left out, and so are correlations between modes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from airmean.core.plan import Plan
from airmean.core.units import Floats, Ints

_MOST_GROWTH = 2.0  # The log of the largest factor by which a mode may grow in a stretch.


def stretch_edges(rounds: int, *, growth: float) -> Ints:
    """Cut the rounds into stretches: single rounds at both ends, longer ones in between.

    A stretch is about ``growth`` times its distance from the nearer end, so their number grows
    only with the logarithm of the rounds.
    """
    half = [0]
    while 2 * half[-1] < rounds:
        half.append(half[-1] + max(1, int(growth * min(half[-1], rounds / 16))))
    early = np.array(half[:-1])
    return np.unique(np.concatenate([early, [rounds // 2], rounds - early])).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps in each stretch. Leading axes hold plans that are forecast side by side.

    Attributes:
        edges: (stretches + 1,) the rounds done at each boundary, from 0 to T.
        zeta: (..., stretches) the mean of zeta.
        zeta_squared: (..., stretches) the mean of its square.
        eta: (..., stretches) the mean of eta.
    """

    edges: Ints
    zeta: Floats
    zeta_squared: Floats
    eta: Floats

    @classmethod
    def of(cls, plan: Plan, *, growth: float = 0.1) -> Self:
        """Average a plan's steps over the stretches of ``stretch_edges``."""
        edges = stretch_edges(plan.rounds, growth=growth)
        means = (
            np.add.reduceat(series, edges[:-1]) / np.diff(edges)
            for series in (plan.zeta, plan.zeta**2, plan.eta)
        )
        return cls(edges, *means)

    @cached_property
    def lengths(self) -> Ints:
        """(stretches, 1) the rounds in each stretch."""
        return (self.edges[1:] - self.edges[:-1])[:, None]

    def loss(self, rates: NDArray[Any]) -> NDArray[Any]:
        """Give (..., stretches, modes) zeta l + eta, the share of each mode that a round takes."""
        return np.asarray(self.zeta[..., None] * rates[..., None, :] + self.eta[..., None])

    def compound(self, loss: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Give (1 - loss)^n, and the sum of its lower powers, over each stretch's n rounds."""
        loss = np.where(np.abs(loss) < 1e-200, 1e-200, loss)
        # Growth is cut off, so that an unstable plan gives a huge number and no overflow.
        with np.errstate(divide="ignore", invalid="ignore"):
            if np.iscomplexobj(loss):
                exponent = self.lengths * np.log(np.abs(1 - loss))
                phase = np.exp(1j * self.lengths * np.angle(1 - loss))
                kept = np.exp(np.minimum(exponent, _MOST_GROWTH)) * phase
                return kept, np.where(np.abs(loss) < 1e-12, self.lengths, (1 - kept) / loss)
            overshoots = loss > 1
            exponent = self.lengths * np.log1p(np.where(overshoots, loss - 2, -loss))
        lost = -np.expm1(np.minimum(exponent, _MOST_GROWTH))
        lost = np.where(overshoots & (self.lengths % 2 == 1), 2 - lost, lost)
        return 1 - lost, lost / loss

    def through_compound(
        self, loss: Floats, result: tuple[Floats, Floats], by_result: tuple[Floats, Floats]
    ) -> Floats:
        """Turn derivatives with respect to ``compound``'s two results into that for the loss."""
        (kept, summed), (by_kept, by_summed), lengths = result, by_result, self.lengths
        with np.errstate(divide="ignore", invalid="ignore"):
            of_kept = np.where(loss == 1, -1.0 * (lengths == 1), lengths * kept / (loss - 1))
            of_kept *= np.abs(kept) < 0.999_999 * np.exp(_MOST_GROWTH)
            # For a tiny loss the quotient is lost to rounding, and its limit takes over.
            tiny = np.abs(lengths * loss) < 1e-6
            of_summed = np.where(tiny, lengths * (1 - lengths) / 2, -(of_kept + summed) / loss)
        return np.asarray(by_kept * of_kept + by_summed * of_summed)

    def mean_in_stretch(self, at_edges: Floats) -> Floats:
        """Average (..., stretches + 1, modes) over the rounds that start in each stretch."""
        late = self._late
        return np.asarray((1 - late) * at_edges[..., :-1, :] + late * at_edges[..., 1:, :])

    def through_mean_in_stretch(self, by_result: Floats) -> Floats:
        """Turn a derivative with respect to ``mean_in_stretch`` into one for the edges."""
        by_edges = np.zeros((len(self.edges), by_result.shape[1]))
        by_edges[:-1] = (1 - self._late) * by_result
        by_edges[1:] += self._late * by_result
        return by_edges

    @cached_property
    def _late(self) -> Floats:
        """(stretches, 1) how far into each stretch its rounds start, on average."""
        return np.asarray((self.lengths - 1) / (2 * self.lengths))


def remaining(steps: Steps, rates: NDArray[Any]) -> NDArray[Any]:
    """Give (..., stretches + 1, modes) the mean share of each mode's start that is left."""
    kept, summed = steps.compound(steps.loss(rates))
    return scan(kept, summed * steps.eta[..., None], start=1.0)


def exposure(steps: Steps, rates: Floats) -> Floats:
    """Give (..., stretches + 1, modes) how far a steady push of 1 a step has moved each mode."""
    kept, summed = steps.compound(steps.loss(rates))
    return scan(kept, summed * steps.zeta[..., None], start=0.0)


def variances(
    steps: Steps, rates: Floats, coupling: Floats, forcing: Floats, *, ceiling: float = 1e30
) -> Floats:
    """Give (..., stretches + 1, modes, causes) the variance of each mode, by its cause.

    Args:
        steps: The plan's steps.
        rates: (..., modes).
        coupling: (..., modes, modes) what a unit of variance in the column's mode adds to the
            row's in a round with zeta = 1. Noise is a difference too, and so interferes.
        forcing: (..., stretches, modes, causes) what such a round adds whatever the variances are.
        ceiling: Where an unstable mode's variance stops growing.
    """
    own = np.diagonal(coupling, axis1=-2, axis2=-1)
    others = coupling * (1 - np.eye(rates.shape[-1]))
    loss, power = steps.loss(rates), steps.zeta_squared[..., None]
    kept, summed = steps.compound(loss * (2 - loss) - power * own[..., None, :])
    kept, reach = (np.moveaxis(each, -2, 0)[..., None] for each in (kept, summed * power))
    added = reach * np.moveaxis(forcing, -3, 0)
    found = np.zeros((len(added) + 1, *added.shape[1:]))
    for index, now in enumerate(found[:-1]):
        after = kept[index] * now + reach[index] * (others @ now) + added[index]
        if after.max() > ceiling / after.shape[-1]:
            after *= ceiling / np.maximum(after.sum(axis=-1, keepdims=True), ceiling)
        found[index + 1] = after
    return np.moveaxis(found, 0, -3)


def scan(kept: NDArray[Any], added: NDArray[Any], *, start: float) -> NDArray[Any]:
    """Run a <- kept a + added along (..., stretches, modes), and give a at every edge."""
    *leading, stretches, modes = kept.shape
    found = np.empty((*leading, stretches + 1, modes), dtype=kept.dtype)
    found[..., 0, :], found[..., 1:, :] = start, added
    # Each pass doubles the number of stretches that an entry has taken in.
    span = 1
    while span <= stretches:
        found[..., span:, :] += kept * found[..., :-span, :]
        kept = kept[..., span:, :] * kept[..., :-span, :]
        span *= 2
    return found


def coupled_scan(transitions: Floats, added: Floats) -> Floats:
    """Run v <- transition @ v + added from 0, likewise, with (..., stretches, modes, modes)."""
    *leading, stretches, modes = added.shape
    # With a last entry of 1 in v, a stretch is one product, and the loop needs no Python.
    affine = np.zeros((*leading, stretches, modes + 1, modes + 1))
    affine[..., :-1, :-1], affine[..., -1, :-1] = transitions.swapaxes(-1, -2), added
    affine[..., -1, -1] = 1.0
    start = np.zeros((*leading, 1, modes + 1))
    start[..., -1] = 1.0
    product: Any = np.matmul if leading else np.ndarray.dot
    found = accumulate(np.moveaxis(affine, -3, 0), product, initial=start)
    return np.concatenate(list(found), axis=-2)[..., :-1]
