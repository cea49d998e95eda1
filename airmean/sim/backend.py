"""The simulator for any rule: each node's ``Agent`` in NumPy, with a channel between them.

A rule sees one node at a time, as on a radio, but many realizations of it at once.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airmean.core.agent import Agent, Step
from airmean.core.metrics import MAX_TRAJECTORIES, Curves, curve_rounds, errors_of
from airmean.core.plan import Plan
from airmean.core.rule import Rule, State
from airmean.core.units import Floats, Progress
from airmean.errors import InputError, RuleError
from airmean.sim.propagation import make_propagation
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


MAX_SIMULATED_NUMBERS = 1_000_000
"""In the states of all nodes together, in one realization."""

_BATCH_NUMBERS = 1_000_000  # In the states and the links of the realizations that run together.
_TABLES_OF_LINKS = 4
_BLOCK = 16  # The engine draws for so many realizations at once, so a batch is a multiple.
_PROGRESS_EVERY_S = 0.1


def make_agents(rule: Rule, plan: Plan, start: Floats, *, seed: int) -> list[Agent]:
    """Give an agent for each of a plan's nodes, given their values as states."""
    return [
        Agent(rule, name, index, len(start), plan.rounds, value, seed, plan.tables)
        for index, (name, value) in enumerate(zip(plan.nodes, start, strict=True))
    ]


def run_rule(rule: Rule, plan: Plan, trials: Trials, progress: Progress | None = None) -> Curves:
    """Run a rule under one plan.

    Raises:
        RuleError: If the rule fails, or gives what the contract rules out.
    """
    agents = make_agents(rule, plan, trials.start, seed=trials.seed)
    first = [agent.start() for agent in agents]
    tally = Tally(plan, trials, _estimates(agents, first))
    total, told_at = plan.rounds * trials.realizations, time.monotonic()
    for batch in _batches(plan, trials, first):
        scored = batch.start == 0 and type(rule).score is not Rule.score
        for step, states in _rounds(agents, first, plan, trials, batch):
            tally.add(step.round, states, first_batch=batch.start == 0)
            if scored and tally.scores_due(step.round):
                alone = [{key: array[0] for key, array in state.items()} for state in states]
                tally.add_scores([a.score(s, step) for a, s in zip(agents, alone, strict=True)])
            if progress and time.monotonic() - told_at > _PROGRESS_EVERY_S:
                progress(plan.rounds * batch.start + step.round * len(batch), total)
                told_at = time.monotonic()
    if progress:
        progress(total, total)
    return tally.curves()


def _rounds(
    agents: list[Agent], first: list[State], plan: Plan, trials: Trials, batch: range
) -> Iterator[tuple[Step, list[State]]]:
    """Give each node's state after each round, with a leading axis of the batch's realizations."""
    size = first[0]["x"].size
    channel = make_propagation(plan, trials, batch, size)
    states = [
        {key: np.broadcast_to(array, (len(batch), *array.shape)) for key, array in state.items()}
        for state in first
    ]
    shares = np.empty((len(agents), len(batch), size, 2))
    for index in range(plan.rounds):
        number, halves = index + 1, None
        if trials.channel.half_duplex:
            halves = plan.halves_in(number, seed=trials.schedule_seed)
        step = Step(number, float(plan.zeta[index]), float(plan.eta[index]), halves)
        for agent, state in zip(agents, states, strict=True):
            shares[agent.index] = agent.send(state, step)
        heard = channel.hear(number, shares, halves)
        states = [
            agent.update(state, own, step)
            for agent, state, own in zip(agents, states, heard, strict=True)
        ]
        yield step, states


def _estimates(agents: list[Agent], first: list[State]) -> Floats:
    """Give (nodes, size) the first estimates, which must be of one size."""
    size = first[0]["x"].size
    for agent, state in zip(agents, first, strict=True):
        if state["x"].size != size:
            raise RuleError(
                f'{type(agent.rule).__name__}.start gave a state["x"] of size {state["x"].size} '
                f"at node {agent.name}, but of {size} at node {agents[0].name}; all need one size"
            )
    return np.array([state["x"] for state in first])


def _batches(plan: Plan, trials: Trials, first: list[State]) -> list[range]:
    """Group the realizations so that memory does not grow with their number."""
    numbers = sum(array.size for state in first for array in state.values())
    if numbers > MAX_SIMULATED_NUMBERS:
        raise InputError(
            f"the states of the {len(first):,} nodes hold {numbers:,} numbers, and the simulator's "
            f"limit is {MAX_SIMULATED_NUMBERS:,}; give fewer nodes, or shorter values"
        )
    if not trials.holds_still(plan):
        numbers += _TABLES_OF_LINKS * len(first) ** 2
    unit = _BLOCK if trials.holds_still(plan) else 1
    length = unit * max(_BATCH_NUMBERS // (numbers * unit), 1)
    everyone = range(trials.realizations)
    return [everyone[low : low + length] for low in everyone[::length]]
