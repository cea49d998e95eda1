"""The errors and scores of a rule's realizations, added up as the rounds go by."""

from dataclasses import replace

import numpy as np

from airmean.core.metrics import MAX_TRAJECTORIES, Curves, curve_rounds, errors_of
from airmean.core.plan import Plan
from airmean.core.rule import State
from airmean.core.types import Floats
from airmean.sim.trials import Trials

_WAITING_NUMBERS = 50_000  # Measuring many rounds in one call saves most of NumPy's overhead.
_MOST_SCORE_ROUNDS = 100


class Tally:
    """Collects the rounds of one batch of realizations after another.

    Args:
        plan: What runs.
        trials: The simulation.
        first: (nodes, size) the estimates before the first round.
    """

    def __init__(self, plan: Plan, trials: Trials, first: Floats) -> None:
        self._plan, self._trials, self._first, self._final = plan, trials, first, first
        self._scales = trials.entry_scales(first.shape[1])
        self._target = trials.target(first) * self._scales
        kept = curve_rounds(plan.rounds)[1:].tolist()
        self._point_of = {number: point for point, number in enumerate(kept)}
        self._sums = np.zeros((len(kept), 4))
        self._trajectory = np.empty((len(kept), min(len(first), MAX_TRAJECTORIES)))
        self._waiting: list[list[Floats]] = []
        self._score_stride = -(-plan.rounds // _MOST_SCORE_ROUNDS)
        self._scores: list[list[dict[str, float]]] = []

    def add(self, number: int, states: list[State], *, first_batch: bool) -> None:
        """Take each node's state after a round."""
        if (point := self._point_of.get(number)) is None:
            return
        # A rule gets a copy of its state, so nothing changes these while they wait.
        self._waiting.append([state["x"] for state in states])
        numbers = len(self._waiting) * len(states) * states[0]["x"].size
        if numbers < _WAITING_NUMBERS and number < self._plan.rounds:
            return
        points = slice(point + 1 - len(self._waiting), point + 1)
        estimates = np.array(self._waiting).swapaxes(1, 2)  # (rounds, realizations, nodes, size)
        self._waiting.clear()
        ce, rmse = errors_of(estimates * self._scales, self._target)
        self._sums[points] += np.sum([ce, ce**2, rmse, rmse**2], axis=-1).T
        if first_batch:
            self._trajectory[points] = estimates[:, 0, :MAX_TRAJECTORIES, 0]
            self._final = estimates[-1, 0].copy()

    def scores_due(self, number: int) -> bool:
        """Tell whether the curves keep the scores after this round. They keep the last."""
        return (self._plan.rounds - number) % self._score_stride == 0

    def add_scores(self, scores: list[dict[str, float]]) -> None:
        """Take each node's scores in the first realization."""
        self._scores.append(scores)

    def curves(self) -> Curves:
        """Give the averages. A score that a node left out in a round is NaN."""
        curves = self._trials.curves(
            self._plan, self._first, self._sums, self._trajectory, self._final
        )
        names = dict.fromkeys(name for row in self._scores for own in row for name in own)
        if not names:
            return curves
        scores = {
            name: np.array([[own.get(name, np.nan) for own in row] for row in self._scores])
            for name in names
        }
        rounds = np.arange(self._plan.rounds, 0, -self._score_stride)[::-1]
        return replace(curves, scores=scores, score_rounds=rounds)
