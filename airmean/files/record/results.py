"""A run's results, made from its record alone."""

import numpy as np

from airmean.core.metrics import MAX_TRAJECTORIES, Curves, consensus_error, disagreement
from airmean.files.record.reader import RunRecord
from airmean.model.results import Outcome, Results, RunDetails
from airmean.model.stage import Start


def results_of(record: RunRecord, *, stopped: str | None) -> Results:
    """Give the results of a run that has got as far as a plan."""
    start, sounding, source = record.start, record.sounding, record.source
    assert start is not None and sounding is not None and source is not None
    first = record.stages[0]
    # A stage that has run no round has not changed what the last values are measured against.
    ran = [stage for stage in record.stages if stage.first_round <= record.rounds_done]
    left = (ran[-1] if ran else first).plan.nodes
    lost = tuple(name for name in record.nodes if name not in left)
    details = RunDetails(
        rounds_done=record.rounds_done,
        rounds_per_second=record.rounds_per_second,
        events=record.events,
        spectrum=sounding.spectrum,
        stopped=stopped,
        lost=lost,
        target_mean=float(start.of(left).mean()) if lost else None,
    )
    outcome = Outcome(first.plan, first.spectral_gap, first.prediction, _curves(record, start))
    return Results(
        "run",
        source,
        record.experiment,
        sounding.network,
        start.of(record.nodes),
        start.value_range,
        {first.plan.name: outcome},
        details,
    )


def _curves(record: RunRecord, start: Start) -> Curves:
    """Measure each round's errors among the nodes that ran it, against their own mean."""
    values = np.vstack([start.of(record.nodes), record.values])
    ce, rmse = np.full((2, len(values)), values[0].std())
    for _, rows, columns in record.spans():
        running = record.values[rows, columns]
        ce[1:][rows] = consensus_error(running, float(values[0, columns].mean()))
        rmse[1:][rows] = disagreement(running)
    # A lost node keeps the last value that it had.
    known = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    values = np.take_along_axis(values, np.maximum.accumulate(known), axis=0)
    exact = np.zeros(len(values))
    rounds = np.append(0, record.rounds)
    return Curves(rounds, ce, exact, rmse, exact, values[:, :MAX_TRAJECTORIES], values[-1])
