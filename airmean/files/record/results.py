"""A run's results and its measured links, made from its record alone."""

from dataclasses import replace

import numpy as np

from airmean.channel import timing
from airmean.channel.timing import round_s
from airmean.core.metrics import MAX_TRAJECTORIES, Curves, errors_of
from airmean.core.network import Trace
from airmean.core.units import Floats, to_db
from airmean.experiment.diagnostics import diagnostics
from airmean.experiment.results import LinkHistory, Outcome, Results, RunDetails
from airmean.experiment.stage import Stage, Start
from airmean.files.record.reader import RunRecord, missing_log
from airmean.files.record.tables import RECORD_FILE
from airmean.planning.bias import clearly_heard

TRACE_FILE = "trace.csv.gz"

_SHOWN_LINKS = 4
_BURST = 10.0
_FLOOR_PERCENTILE = 5


def link_history(record: RunRecord) -> LinkHistory | None:
    """Sum up the links and the noise; None if the record holds no measurement of them."""
    if record.waveform is None or not record.rounds_done:
        return None
    gain_db = _heard_db(record)
    listeners, senders = np.nonzero(np.isfinite(gain_db).sum(axis=0) > 1)
    series = gain_db[:, listeners, senders]
    by_movement = np.argsort(np.nanstd(series, axis=0))
    places = np.linspace(0, len(senders) - 1, min(_SHOWN_LINKS, len(senders))).round()
    shown = by_movement[places.astype(int)]
    noise_mw = record.noise_mw[:, np.isfinite(record.noise_mw[0])]
    bursts = noise_mw > _BURST * np.nanpercentile(noise_mw, _FLOOR_PERCENTILE, axis=0)
    return LinkHistory(
        movement_db=_last(record.link_movement_db),
        bias=_last(record.bias),
        burst_share=float(bursts.sum() / np.isfinite(noise_mw).sum()),
        rounds=record.rounds,
        names=tuple((record.nodes[senders[at]], record.nodes[listeners[at]]) for at in shown),
        gain_db=series[:, shown],
        bias_curve=record.bias,
    )


def trace_of(record: RunRecord) -> Trace | None:
    """Give the sounded gains, then each round's, on the room's clock; None if none was heard.

    A link holds its sounded gain until the sounding ends, and its last one until the run does. So
    a replay finds the same sounding, and does not outlast the trace.
    """
    gain_db = _heard_db(record)
    rows, listeners, senders = np.nonzero(np.isfinite(gain_db))
    if record.sounding is None or not len(rows):
        return None
    nodes, sounded = len(record.nodes), record.sounding.network.gain
    round_s = timing.round_s(record.sounding.signal.samples)
    if record.source == "hardware":
        begins_s = record.elapsed_s - record.elapsed_s[0]
    else:
        begins_s = (record.rounds - 1) * round_s
    begins_s = begins_s + timing.first_round_s(nodes)
    linked = np.nonzero(sounded)
    sounded_db = to_db(sounded[linked])
    last_db = np.array(sounded_db)
    for heard_db in gain_db[:, linked[0], linked[1]]:
        np.copyto(last_db, heard_db, where=np.isfinite(heard_db))
    held_s = 0.0, timing.sounding_s(nodes), float(begins_s[-1]) + 1.01 * round_s
    time_s = np.concatenate([np.repeat(held_s, len(sounded_db)), begins_s[rows] + round_s / 2])
    order = np.argsort(time_s, kind="stable")
    return Trace(
        record.nodes,
        time_s[order].round(4),
        np.concatenate([*[linked[1]] * 3, senders])[order],
        np.concatenate([*[linked[0]] * 3, listeners])[order],
        np.concatenate([sounded_db, sounded_db, last_db, gain_db[rows, listeners, senders]])[
            order
        ].round(4),
    )


def _heard_db(record: RunRecord) -> Floats:
    """Give (rounds, listener, sender) the sounded links' gains where they stood clear of noise."""
    heard = clearly_heard(record.gain, record.gain_variance)
    if record.sounding is not None:
        heard &= record.sounding.network.gain > 0
    return to_db(np.where(heard, record.gain, np.nan))


def _last(figures: Floats) -> float | None:
    return None if np.isnan(figures[-1]) else float(figures[-1])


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
    warnings = dict.fromkeys([*record.warnings, *unread, *diagnostics(results)])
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
        final_ces=ce[-1:],
    )


def _flat(values: Floats) -> Floats:
    """Drop the size axis of (nodes, 1) values."""
    return values[:, 0] if values.shape[1] == 1 else values
