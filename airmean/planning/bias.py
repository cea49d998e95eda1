"""What the measured links say about a run, without any node's value."""

import math

import numpy as np

from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats, to_db

_CLEAR = 0.2  # A gain with a larger relative error would count its own noise as movement.


def clearly_heard(gain: Floats, variance: Floats) -> Bools:
    """Tell which gains were measured well enough to be quoted in dB."""
    return np.asarray((gain > 0) & (variance < (_CLEAR * gain) ** 2))


class Movement:
    """How far the links stray from their own means, as the rounds go by."""

    def __init__(self, nodes: int) -> None:
        self._count, self._sum_db, self._squares = np.zeros((3, nodes, nodes))

    def add(self, gain: Floats, variance: Floats) -> None:
        """Take in a round's (listener, sender) gains, NaN where unheard, and their variances."""
        heard = clearly_heard(gain, variance)
        gain_db = to_db(np.where(heard, gain, 1.0))
        self._count += heard
        self._sum_db += gain_db
        self._squares += gain_db**2

    @property
    def rms_db(self) -> float | None:
        """The RMS departure of all gains from their links' means; None if none was heard."""
        if not (samples := self._count.sum()):
            return None
        scatter = self._squares - self._sum_db**2 / np.maximum(self._count, 1)
        return math.sqrt(max(scatter.sum(), 0.0) / samples)


class BiasBound:
    """How far imbalance in the measured gains can have moved the mean, under the rule ``mean``.

    It says nothing of what those gains do not show, such as noise, a notch or distortion. Without
    these, x[t] = M[t] x[0], where M follows from the plan and the gains. The nodes' mean has then
    moved by d·x[0], with d = (column sums of M - 1) / N. The entries of d sum to zero, so whatever
    the values are, Cauchy-Schwarz bounds that by sqrt(N) |d| times the starting error. The errors
    of the measured gains add to |d|².

    Args:
        plan: The plan under way.
        share: The fraction of rounds in which a node hears a given neighbour.
    """

    def __init__(self, plan: Plan, *, share: float) -> None:
        self._plan, self._share = plan, share
        self._transfer = np.eye(len(plan.nodes))
        self._variance = 0.0
        self._every_link = True

    def add(
        self, number: int, gamma: Floats, gain: Floats, variance: Floats, halves: Bools
    ) -> None:
        """Take in a round, counted from 1 within the plan. Gains that were not measured are NaN."""
        plan, transfer, nodes = self._plan, self._transfer, len(halves)
        apart = halves[:, None] != halves
        self._every_link &= bool(np.isfinite(gain[apart]).all())
        if not self._every_link:
            return
        weight_per_gain = np.outer(gamma, plan.alpha) * (plan.zeta[number - 1] / self._share)
        products = transfer @ transfer.T
        distance = products.diagonal()[:, None] + products.diagonal() - 2 * products
        self._variance += np.sum((weight_per_gain**2 * variance * distance)[apart]) / nodes**2
        weight = weight_per_gain * np.where(apart, np.maximum(gain, 0), 0)
        step = weight @ transfer - weight.sum(axis=1)[:, None] * transfer
        pull = plan.eta[number - 1] * (transfer - np.eye(nodes))
        # Steps that diverge are clipped on a node. Here the clip only keeps the numbers finite.
        self._transfer = (transfer + step - pull).clip(-1e3, 1e3)

    @property
    def share_of_start(self) -> float | None:
        """The bound, as a fraction of the starting error; None once a link has gone unmeasured."""
        if not self._every_link:
            return None
        nodes = len(self._transfer)
        drift = (self._transfer.sum(axis=0) - 1) / nodes
        return math.sqrt(nodes * (drift @ drift + max(self._variance, 0.0)))
