"""Checking a run against the maths."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airmean.core.consensus import combine, update
from airmean.core.types import Floats
from airmean.files.record.reader import load_record

TOLERANCE = 1e-9
"""Of half the range's width."""


@dataclass(frozen=True, eq=False)
class Replay:
    """A run's updates, computed again.

    Attributes:
        values: (rounds, nodes) what each update should have given, in the user's units.
        max_difference: The furthest that a recorded value lies from that.
        first_mismatch: The first round that is out by more than ``TOLERANCE``; None if none is.
    """

    nodes: tuple[str, ...]
    rounds_done: int
    values: Floats
    max_difference: float
    first_mismatch: int | None


def replay(folder: Path | str) -> Replay:
    """Recompute every update of a run from its recorded energies, and compare."""
    record = load_record(folder)
    values = np.full_like(record.values, np.nan)
    if record.start is None:
        return Replay(record.nodes, 0, values, 0.0, None)
    bounds = record.start.value_range
    differences = np.zeros(record.rounds_done)
    for stage, rows, columns in record.spans():
        plan, start = stage.plan, bounds.to_state(record.start.of(stage.plan.nodes)).clip(-1, 1)
        state = start
        for step, row in enumerate(range(rows.start, rows.stop)):
            heard = record.energy_mw[row, columns]
            combined = combine((heard - stage.noise_mw[:, None]) / stage.share, state)
            zeta, eta = plan.zeta[step], plan.eta[step]
            due = update(state, start, combined, gamma=plan.gamma, zeta=zeta, eta=eta)
            state = record.states[row, columns]
            values[row, columns] = bounds.to_values(due)
            recorded = np.array([record.values[row, columns], bounds.to_values(state)])
            differences[row] = np.abs(recorded - values[row, columns]).max()
    wrong = record.rounds[~(differences <= TOLERANCE * bounds.half_width)]
    worst = float(np.nan_to_num(differences, nan=np.inf).max(initial=0.0))
    return Replay(
        record.nodes, record.rounds_done, values, worst, int(wrong[0]) if len(wrong) else None
    )
