"""A plan's steps, averaged over *stretches* of rounds.

With constant steps a recursion has a closed form, so a forecast takes each stretch as one step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from airmean.core.plan import Plan
from airmean.core.types import Floats, Ints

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
    def of(cls, plan: Plan) -> Self:
        """Average a plan's steps over fine stretches."""
        edges = stretch_edges(plan.rounds, growth=0.1)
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
                turn = np.exp(1j * self.lengths * np.angle(1 - loss))
                kept = np.exp(np.minimum(exponent, _MOST_GROWTH)) * turn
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
