"""Checking a run against the maths."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airmean.core.agent import Agent, Step, scale_energies
from airmean.core.rule import Rule, State
from airmean.core.units import Floats
from airmean.errors import InputError
from airmean.experiment.stage import Round, Stage, Start
from airmean.files.record.reader import RunRecord, each_round, load_record, missing_log
from airmean.files.record.tables import RECORD_FILE
from airmean.rules.contents import own_copy
from airmean.rules.identity import load_same_rule

TOLERANCE = 1e-9
"""Of half the range's width."""


@dataclass(frozen=True, eq=False)
class Replay:
    """A run's updates, computed again.

    Attributes:
        values: (rounds, nodes) or (rounds, nodes, size) what each update should have given, in the
            user's units. The first row is ``first_round``.
        max_difference: The furthest that a recorded value, or the rest of a state, lies from that.
        first_mismatch: The first round that is out by more than ``TOLERANCE``; None if none is.
        first_round: 1, unless ``keep_rounds`` dropped the early rounds. The oldest that is left
            then only gives the states from which the next follows.
    """

    nodes: tuple[str, ...]
    rounds_done: int
    values: Floats
    max_difference: float
    first_mismatch: int | None
    first_round: int = 1


def replay(folder: Path | str, *, rule: str | Rule | None = None) -> Replay:
    """Recompute every update of a run from its recorded energies, and compare.

    Args:
        folder: The run's folder.
        rule: The run's rule, if it is one of your own. A record never loads code.

    Returns:
        The updates as they should have been, and how far the record is from them.

    Example:
        >>> _ = airmean.run(airmean.load_experiment(loopback=True, nodes=2, rounds=5), out="pair")
        >>> airmean.replay("pair").max_difference
        0.0
    """
    record = load_record(folder, thin=True)
    if record.log_is_missing and not record.rounds_done:
        raise InputError(f"there is nothing to replay: {missing_log(RECORD_FILE, 0)}")
    experiment = record.experiment
    code = load_same_rule(rule or experiment.rule, record.header.rule, experiment.set)
    first = record.first_kept + (record.first_kept > 1)
    values = np.full((record.rounds_done - first + 1, *record.values.shape[1:]), np.nan)
    if (start := record.start) is None:
        return Replay(record.nodes, 0, values, 0.0, None)
    differences = np.zeros(len(values))
    for stage, _, columns in record.spans():
        for done, due in _recompute(code, record, stage, each_round(folder, record, stage)):
            if done.round < first:
                continue
            due_values = start.units.to_values([state["x"] for state in due])
            values[done.round - first, columns] = due_values.reshape(-1, *values.shape[2:])
            differences[done.round - first] = _difference(done, due, due_values, start)
    differences = np.nan_to_num(differences, nan=np.inf)
    wrong = np.flatnonzero(differences > TOLERANCE * start.units.half_width) + first
    worst = float(differences.max(initial=0.0))
    mismatch = int(wrong[0]) if len(wrong) else None
    return Replay(record.nodes, record.rounds_done, values, worst, mismatch, first)


def _recompute(
    rule: Rule, record: RunRecord, stage: Stage, rounds: Iterable[Round]
) -> Iterator[tuple[Round, list[State]]]:
    """Give each round with the states that follow from its energies and the round before."""
    assert record.start is not None
    plan, seed, nodes = stage.plan, record.experiment.seed, len(stage.plan.nodes)
    start = record.start.moved_to(stage.values)
    public_range = start.value_range if start.range_is_public else None
    agents = [
        Agent(
            own_copy(rule, nodes),
            name,
            row,
            nodes,
            plan.rounds,
            start.state_of(name),
            seed,
            plan.tables,
            range=public_range,
            pairs=start.pairs,
        )
        for row, name in enumerate(plan.nodes)
    ]
    states, previous = [agent.start() for agent in agents], stage.first_round - 1
    for done in rounds:
        number, index = stage.step(done.round), stage.planned_step(done.round) - 1
        zeta, eta = float(plan.zeta[index]), float(plan.eta[index])
        steps = [Step(number, zeta, eta, plan.halves_in(number, seed=seed))] * nodes
        if done.reading is not None:
            readings = zip(steps, done.reading, strict=True)
            steps = [step._replace(value=start.scaled(reading)) for step, reading in readings]
        noise_mw, gamma = done.noise_mw[:, None, None], done.gamma[:, None, None]
        heard = scale_energies(done.energy_mw, noise_mw=noise_mw, gamma=gamma, share=stage.share)
        if done.round == previous + 1:
            yield done, list(map(Agent.update, agents, states, heard, steps))
        states, previous = done.states, done.round


def _difference(done: Round, due: list[State], due_values: Floats, start: Start) -> float:
    """Give how far a recorded round is from what was due, in the user's units."""
    gaps = [np.abs(done.value - due_values).max()]
    for recorded, state in zip(done.states, due, strict=True):
        if {k: v.shape for k, v in recorded.items()} != {k: v.shape for k, v in state.items()}:
            return math.inf
        worst = (np.abs(recorded[key] - state[key]).max(initial=0.0) for key in state)
        gaps += [start.units.half_width * gap for gap in worst]
    return float(np.max(gaps))
