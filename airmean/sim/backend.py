"""The simulator for any rule: each node's ``Agent`` in NumPy, with a channel between them.

A rule sees one node at a time, as on a radio, but many realizations of it at once.
"""

import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from airmean.core.agent import Agent, Step
from airmean.core.metrics import Curves
from airmean.core.plan import Plan
from airmean.core.rule import Rule, State
from airmean.core.types import Bools, Floats, Progress
from airmean.errors import InputError, RuleError
from airmean.sim.moving_bench import MovingBench
from airmean.sim.tally import Tally
from airmean.sim.trials import Trials

MAX_SIMULATED_NUMBERS = 1_000_000
"""In the states of all nodes together, in one realization."""

_BATCH_NUMBERS = 1_000_000  # In the states and the links of the realizations that run together.
_TABLES_OF_LINKS = 4
_BLOCK = 16  # The engine draws for so many realizations at once, so a batch is a multiple.
_PROGRESS_EVERY_S = 0.1


class Propagation(Protocol):
    """A channel, for one plan and one batch of realizations."""

    def hear(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn a round's (nodes, realizations, size, 2) shares into what the rules hear."""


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
    channel = _propagation(plan, trials, batch, size)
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


def _propagation(plan: Plan, trials: Trials, batch: range, size: int) -> Propagation:
    if not trials.holds_still(plan):
        return MovingBench(plan, trials, batch)
    from airmean.sim.engine.exchange import CompiledChannel

    return CompiledChannel(plan, trials, batch, size)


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
    if trials.channel.kind == "bench":
        numbers += _TABLES_OF_LINKS * len(first) ** 2
    unit = _BLOCK if trials.holds_still(plan) else 1
    length = unit * max(_BATCH_NUMBERS // (numbers * unit), 1)
    everyone = range(trials.realizations)
    return [everyone[low : low + length] for low in everyone[::length]]
