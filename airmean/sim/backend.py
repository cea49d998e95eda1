"""The simulator for any rule: each node's ``Agent`` in NumPy, with a channel between them.

A rule sees one node at a time, as on a radio, but many realizations of it at once.
"""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airmean.core.agent import Agent, Step, has_target, target_of
from airmean.core.metrics import MAX_TRAJECTORIES, Curves, curve_rounds, errors_of
from airmean.core.plan import Plan
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Floats, Progress
from airmean.core.values import ValueRange
from airmean.errors import InputError, RuleError
from airmean.rules.contents import ChangeWatch, own_copy
from airmean.rules.loading import count_pairs
from airmean.rules.mean import Mean
from airmean.rules.track import Track
from airmean.sim.propagation import make_propagation
from airmean.sim.trials import Trials

logger = logging.getLogger(__name__)

MAX_SIMULATED_NUMBERS = 1_000_000
"""In the states of all nodes together, in one realization."""

_BATCH_NUMBERS = 1_000_000  # In the states and the links of the realizations that run together.
_TABLES_OF_LINKS = 4  # About so many (listener, sender) tables make up a channel in NumPy.
_BLOCK = 16  # The engine draws for so many realizations at once, so a batch is a multiple.
_WAITING_NUMBERS = 50_000  # Measuring many rounds in one call saves most of NumPy's overhead.
_MOST_SCORE_ROUNDS = 100
_WATCHED_NODES = 3
_PROGRESS_EVERY_S = 0.1


def make_agents(
    rule: Rule, plan: Plan, start: Floats, *, seed: int, value_range: ValueRange | None = None
) -> list[Agent]:
    """Give each of a plan's nodes an agent and a copy of the rule, given their values as states."""
    nodes = len(start)
    return [
        Agent(
            own_copy(rule, nodes),
            name,
            index,
            nodes,
            plan.rounds,
            value,
            seed,
            plan.tables,
            value_range,
        )
        for index, (name, value) in enumerate(zip(plan.nodes, start, strict=True))
    ]


def run_rule(rule: Rule, plan: Plan, trials: Trials, progress: Progress | None = None) -> Curves:
    """Run a rule under one plan.

    Raises:
        RuleError: If the rule fails, or gives what the contract rules out.
    """
    agents = make_agents(rule, plan, trials.start, seed=trials.seed, value_range=trials.value_range)
    pairs = count_pairs(agents[0])
    agents = [replace(agent, pairs=pairs) for agent in agents]
    first = [agent.start() for agent in agents]
    tally = _Tally(rule, plan, trials, _estimates(agents, first))
    total, told_at = plan.rounds * trials.realizations, time.monotonic()
    for batch in _batches(plan, trials, first, pairs):
        kind = _AllAtOnce if type(rule) in (Mean, Track) else _OneByOne
        nodes = kind(agents, first, len(batch))
        scored = batch.start == 0 and type(rule).score is not Rule.score
        channel = make_propagation(plan, trials, batch, pairs)
        for step in _steps(plan, trials):
            nodes.update(channel.hear(step.round, nodes.send(step), step.halves), step)
            tally.add(step, nodes, first_batch=batch.start == 0)
            if scored and tally.scores_due(step.round):
                tally.add_scores(nodes.scores(step))
            if progress and time.monotonic() - told_at > _PROGRESS_EVERY_S:
                progress(plan.rounds * batch.start + step.round * len(batch), total)
                told_at = time.monotonic()
    if progress:
        progress(total, total)
    return tally.curves()


def _steps(plan: Plan, trials: Trials) -> Iterator[Step]:
    """Give each round's step. Its ``value`` holds (nodes, size) the readings of all nodes."""
    for number in range(1, plan.rounds + 1):
        halves, readings = None, None
        if trials.channel.half_duplex:
            halves = plan.halves_in(number, seed=trials.schedule_seed)
        if trials.readings:
            readings = trials.readings(number).reshape(len(plan.nodes), -1)
        zeta, eta = float(plan.zeta[number - 1]), float(plan.eta[number - 1])
        yield Step(number, zeta, eta, halves, readings)


class _OneByOne:
    """The nodes in one batch of realizations, each through an agent of its own."""

    def __init__(self, agents: list[Agent], first: list[State], realizations: int) -> None:
        # Each batch begins with the rule as ``start`` left it.
        self._agents = [replace(each, rule=own_copy(each.rule, len(agents))) for each in agents]
        self._watches = [
            ChangeWatch(each.rule, each.rounds) for each in self._agents[:_WATCHED_NODES]
        ]
        self._states = [
            {key: np.broadcast_to(array, (realizations, *array.shape)) for key, array in s.items()}
            for s in first
        ]

    def send(self, step: Step) -> Floats:
        """Give (nodes, realizations, pairs, 2) the shares of the power."""
        return np.array([agent.send(state, own) for agent, state, own in self._each(step)])

    def update(self, heard: Floats, step: Step) -> None:
        """Take what was heard, in that shape too."""
        self._states = [
            agent.update(state, heard[agent.index], own) for agent, state, own in self._each(step)
        ]
        for watch in self._watches:
            if warning := watch.warning_after(step.round):
                logger.warning("%s", warning, extra={"once": warning})
                self._watches = []
                break

    def estimates(self) -> Floats:
        """Give (nodes, realizations, size) the estimates."""
        return np.array([state["x"] for state in self._states])

    def scores(self, step: Step) -> list[dict[str, float]]:
        """Give each node's scores in the first realization."""
        return [
            agent.score({key: array[0] for key, array in state.items()}, own)
            for agent, state, own in self._each(step)
        ]

    def _each(self, step: Step) -> Iterator[tuple[Agent, State, Step]]:
        for agent, state in zip(self._agents, self._states, strict=True):
            own = step if step.value is None else step._replace(value=step.value[agent.index])
            yield agent, state, own


class _AllAtOnce(_OneByOne):
    """The same for a built-in rule that treats all nodes alike, with the nodes as one more axis."""

    def __init__(self, agents: list[Agent], first: list[State], realizations: int) -> None:
        self._agent, self._values = agents[0], np.array([agent.value for agent in agents])
        self._state = {
            key: np.array([state[key] for state in first])[:, None].repeat(realizations, axis=1)
            for key in first[0]
        }

    def send(self, step: Step) -> Floats:
        return self._agent.rule.send(self._state, self._view(step))

    def update(self, heard: Floats, step: Step) -> None:
        self._state = self._agent.rule.update(self._state, heard, self._view(step))

    def estimates(self) -> Floats:
        return self._state["x"]

    def _view(self, step: Step) -> NodeView:
        values = self._values if step.value is None else step.value
        return self._agent.view(step._replace(value=values[:, None]))


class _Tally:
    """Collects the rounds of one batch of realizations after another.

    Args:
        first: (nodes, size) the estimates before the first round.
    """

    def __init__(self, rule: Rule, plan: Plan, trials: Trials, first: Floats) -> None:
        self._rule, self._plan, self._trials = rule, plan, trials
        self._first = self._final = first
        self._units = trials.value_range.for_size(first.shape[1])
        self._scales = trials.entry_scales(first.shape[1])
        kept = curve_rounds(plan.rounds)[1:].tolist()
        self._point_of = {number: point for point, number in enumerate(kept)}
        self._sums = np.zeros((len(kept), 4))
        self._trajectory = np.empty((len(kept), min(len(first), MAX_TRAJECTORIES)))
        self._waiting: list[tuple[Floats, Floats]] = []
        self._final_ces: list[float] = []
        self._moments: list[tuple[float, float]] = []
        self._first_target = self._target(trials.start, is_new=True)
        self._score_stride = -(-plan.rounds // _MOST_SCORE_ROUNDS)
        self._scores: list[list[dict[str, float]]] = []

    def add(self, step: Step, nodes: _OneByOne, *, first_batch: bool) -> None:
        """Take the estimates after a round."""
        if (point := self._point_of.get(step.round)) is None:
            return
        target = self._first_target
        if step.value is not None:
            target = self._target(step.value, is_new=first_batch)
        self._waiting.append((nodes.estimates(), target))
        is_last = step.round == self._plan.rounds
        if len(self._waiting) * self._waiting[0][0].size < _WAITING_NUMBERS and not is_last:
            return
        points = slice(point + 1 - len(self._waiting), point + 1)
        estimates, targets = map(np.array, zip(*self._waiting, strict=True))
        estimates = estimates.swapaxes(1, 2)  # (rounds, realizations, nodes, size)
        self._waiting.clear()
        ce, rmse = errors_of(estimates * self._scales, targets[:, None, None] * self._scales)
        self._sums[points] += np.sum([ce, ce**2, rmse, rmse**2], axis=-1).T
        if is_last:
            self._final_ces += ce[-1].tolist()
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
            self._plan,
            self._first,
            self._sums,
            self._trajectory,
            self._final,
            np.array(self._final_ces),
        )
        curves.ce[0] = self._distance(self._first, self._first_target)
        if self._trials.readings:
            moving_mean, spread = np.transpose(self._moments)
            curves = replace(curves, moving_mean=moving_mean, spread=spread)
        names = dict.fromkeys(name for row in self._scores for own in row for name in own)
        if not names:
            return curves
        scores = {
            name: np.array([[own.get(name, np.nan) for own in row] for row in self._scores])
            for name in names
        }
        rounds = np.arange(self._plan.rounds, 0, -self._score_stride)[::-1]
        return replace(curves, scores=scores, score_rounds=rounds)

    def _target(self, values: Floats, *, is_new: bool) -> Floats:
        """Give (size,) the state that CE is measured from, and note it if the round is new.

        Without a ``target``, that is the mean of the values, or of the first estimates if those
        have another size.
        """
        values = values.reshape(len(self._first), -1)
        alike = values if values.shape == self._first.shape else self._first
        target = alike.mean(axis=0)
        if has_target(self._rule):
            own = target_of(self._rule, self._trials.value_range.to_values(values), len(target))
            target = target if own is None else self._units.to_state(own)
        if is_new:
            self._moments.append((self._units.to_values(target)[0], self._distance(alike, target)))
        return np.asarray(target)

    def _distance(self, states: Floats, target: Floats) -> float:
        ce, _ = errors_of(states * self._scales, target * self._scales)
        return float(ce * self._units.half_width)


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


def _batches(plan: Plan, trials: Trials, first: list[State], pairs: int) -> list[range]:
    """Group the realizations so that memory does not grow with their number."""
    numbers = sum(array.size for state in first for array in state.values())
    if numbers > MAX_SIMULATED_NUMBERS:
        raise InputError(
            f"the states of the {len(first):,} nodes hold {numbers:,} numbers, and the simulator's "
            f"limit is {MAX_SIMULATED_NUMBERS:,}; give fewer nodes, or shorter values"
        )
    numbers += len(first) * max(pairs - first[0]["x"].size, 0)
    if not trials.holds_still(plan):
        numbers += _TABLES_OF_LINKS * len(first) ** 2
    unit = _BLOCK if trials.holds_still(plan) else 1
    length = unit * max(_BATCH_NUMBERS // (numbers * unit), 1)
    everyone = range(trials.realizations)
    return [everyone[low : low + length] for low in everyone[::length]]
