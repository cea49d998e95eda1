"""A run's results, made from its record alone."""

from dataclasses import replace

import numpy as np

from airmean.core.metrics import MAX_TRAJECTORIES, Curves, errors_of
from airmean.core.timing import round_s
from airmean.core.types import Floats
from airmean.files.record.links import link_history
from airmean.files.record.reader import RunRecord, missing_log
from airmean.files.record.tables import RECORD_FILE
from airmean.model.concerns import concerns
from airmean.model.results import Outcome, Results, RunDetails
from airmean.model.stage import Stage, Start


def results_of(record: RunRecord, *, stopped: str | None) -> Results:
    """Give the results of a run that has got as far as a plan, for the last stage that ran."""
    start, sounding, source = record.start, record.sounding, record.source
    assert start is not None and sounding is not None and source is not None
    # A stage that has run no round has not changed what the last values are measured against.
    ran = [stage for stage in record.stages if stage.first_round <= record.rounds_done]
    stage = ran[-1] if ran else record.stages[0]
    prediction = stage.prediction and replace(
        stage.prediction, rounds=stage.prediction.rounds + stage.first_round - 1
    )
    outcome = Outcome(stage.plan, stage.spectral_gap, prediction, _curves(record, start))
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
    )
    unread = [missing_log(RECORD_FILE, record.rounds_done)] * record.log_is_missing
    warnings = dict.fromkeys([*record.warnings, *unread, *concerns(results, details)])
    return replace(results, warnings=tuple(warnings))


def _details(record: RunRecord, start: Start, stage: Stage, stopped: str | None) -> RunDetails:
    assert record.sounding is not None
    everyone, left = record.header.lineup.nodes, stage.plan.nodes
    lost = tuple(name for name in everyone if name not in left)
    one_number = lost and start.of(left).ndim == 1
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
        air_time_s=None if record.source == "hardware" else record.rounds_done * round_s(samples),
    )


def _meant_mean(record: RunRecord, start: Start) -> float | None:
    """Give the mean of the whole lineup, unless an absent node was to bring its own value."""
    lineup = record.header.lineup
    all_supplied = start.values.items() <= lineup.values.items()
    known = (lineup.values if record.experiment.values or all_supplied else {}) | start.values
    whole = known.keys() >= set(lineup.nodes)
    return float(np.mean([known[name] for name in lineup.nodes])) if whole else None


def _curves(record: RunRecord, start: Start) -> Curves:
    """Measure each round's errors among the nodes that ran it, against their own mean."""
    first, averaged = start.first_estimates(record.nodes), start.to_average(record.nodes)
    values = np.concatenate([first[None], record.values.reshape(-1, *first.shape)])
    ce, rmse = (np.full(len(values), each) for each in errors_of(first, averaged.mean(axis=0)))
    for _, rows, columns in record.spans():
        running = values[1:][rows, columns]
        ce[1:][rows], rmse[1:][rows] = errors_of(running, averaged[columns].mean(axis=0))
    # A lost node keeps the last value that it had.
    known = np.where(np.isnan(values[..., 0]), 0, np.arange(len(values))[:, None])
    latest, nodes = np.maximum.accumulate(known), np.arange(len(first))
    exact = np.zeros(len(values))
    return Curves(
        rounds=np.append(0, record.rounds),
        ce=ce,
        ce_sem=exact,
        rmse=rmse,
        rmse_sem=exact,
        trajectory=values[latest, nodes, 0][:, :MAX_TRAJECTORIES],
        final_values=_flat(values[latest[-1], nodes]),
        scores=record.scores,
        score_rounds=record.rounds if record.scores else None,
    )


def _flat(values: Floats) -> Floats:
    """Drop the size axis of (nodes, 1) values."""
    return values[:, 0] if values.shape[1] == 1 else values
