"""A run's results, made from its record alone."""

from dataclasses import replace

import numpy as np

from airmean.channel import timing
from airmean.core.metrics import MAX_TRAJECTORIES, Curves, errors_of
from airmean.core.units import Floats
from airmean.experiment.diagnostics import with_verdict
from airmean.experiment.results import Outcome, Results, RunDetails
from airmean.experiment.stage import Stage, Start
from airmean.files.record.links import link_history
from airmean.files.record.reader import RunRecord, last_span, missing_log
from airmean.files.record.tables import RECORD_FILE


def results_of(record: RunRecord, *, stopped: str | None) -> Results:
    """Give the results of a run that has got as far as a plan, for the last stage that ran."""
    start, sounding, source = record.start, record.sounding, record.source
    assert start is not None and sounding is not None and source is not None
    stage = last_span(record)[0]
    prediction = stage.prediction and replace(
        stage.prediction, rounds=stage.prediction.rounds + stage.first_round - 1
    )
    curves, estimates, target = _curves(record, start)
    outcome = Outcome(stage.plan, stage.spectral_gap, prediction, curves)
    unread = [missing_log(RECORD_FILE, record.rounds_done)] * record.log_is_missing
    details = _details(record, start, stage, stopped)
    results = Results(
        "run",
        source,
        record.experiment,
        sounding.network,
        _flat(start.to_average(record.nodes)),
        start.units,
        {stage.plan.name: outcome},
        details,
        rule=record.header.rule,
        warnings=(*record.warnings, *unread),
        target=target if stage.target is not None or record.readings is not None else None,
    )
    return with_verdict(results, estimates)


def _details(record: RunRecord, start: Start, stage: Stage, stopped: str | None) -> RunDetails:
    assert record.sounding is not None
    everyone, left = record.header.lineup.nodes, stage.plan.nodes
    lost = tuple(name for name in everyone if name not in left)
    one_number = lost and start.of(left).ndim == 1 and record.readings is None
    samples = record.sounding.signal.samples
    return RunDetails(
        rounds_done=record.rounds_done,
        rounds_per_second=record.rounds_per_second,
        events=record.events,
        spectrum=record.sounding.spectrum,
        stopped=stopped,
        lost=lost,
        target_mean=float(start.of(left).mean()) if one_number else None,
        absent=tuple(name for name in everyone if name not in record.nodes),
        meant_mean=_meant_mean(record, start) if one_number else None,
        first_round=stage.first_round,
        links=link_history(record),
        air_time_s=None
        if record.source == "hardware"
        else record.rounds_done * timing.round_s(samples),
    )


def _meant_mean(record: RunRecord, start: Start) -> float | None:
    """Give the mean of all participants, unless an absent node was to bring its own value."""
    lineup = record.header.lineup
    all_supplied = start.values.items() <= lineup.values.items()
    known = (lineup.values if record.experiment.values or all_supplied else {}) | start.values
    whole = known.keys() >= set(lineup.nodes)
    return float(np.mean([known[name] for name in lineup.nodes])) if whole else None


def _curves(record: RunRecord, start: Start) -> tuple[Curves, Floats, Floats]:
    """Measure each round's errors among the nodes that ran it, against their own right answer.

    Returns:
        The curves, (points, nodes, size) the estimates, and (size,) the last right answer.
    """
    first, averaged = start.first_estimates(record.nodes), start.to_average(record.nodes)
    values = np.concatenate([first[None], record.values.reshape(-1, *first.shape)])
    readings = np.broadcast_to(averaged, values.shape)
    tracks = record.readings is not None and record.readings.size == record.values.size
    if record.readings is not None and tracks:
        readings = np.concatenate([averaged[None], record.readings.reshape(-1, *first.shape)])
    ce, rmse, spread = np.zeros((3, len(values)))
    targets = np.zeros((len(values), first.shape[1]))
    beginning = record.stages[0], slice(-1, 0), list(range(len(first)))
    for stage, rounds, columns in beginning, *record.spans():
        rows = slice(rounds.start + 1, rounds.stop + 1)
        targets[rows] = (
            readings[rows, columns].mean(axis=1) if stage.target is None else stage.target
        )
        if record.targets is not None and rows.start:
            targets[rows] = record.targets[rounds]
        ce[rows], rmse[rows] = errors_of(values[rows, columns], targets[rows, None])
        spread[rows] = errors_of(readings[rows, columns], targets[rows, None])[0]
    # A node that is away keeps the last value that it had.
    known = np.where(np.isnan(values[..., 0]), 0, np.arange(len(values))[:, None])
    kept = slice(int(record.first_kept > 1), None)
    estimates = values[np.maximum.accumulate(known), np.arange(len(first))][kept]
    exact = np.zeros(len(estimates))
    curves = Curves(
        rounds=np.append(0, record.rounds)[kept],
        ce=ce[kept],
        ce_sem=exact,
        rmse=rmse[kept],
        rmse_sem=exact,
        trajectory=estimates[:, :MAX_TRAJECTORIES, 0],
        final_values=_flat(estimates[-1]),
        scores=record.scores,
        score_rounds=record.rounds if record.scores else None,
        final_ces=ce[-1:],
        moving_mean=targets[kept, 0] if tracks else None,
        spread=spread[kept] if tracks else None,
    )
    return curves, estimates, targets[-1]


def _flat(values: Floats) -> Floats:
    """Drop the size axis of (nodes, 1) values."""
    return values[:, 0] if values.shape[1] == 1 else values
