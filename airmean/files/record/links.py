"""The links as a run measured them: how they moved, which died, and their trace."""

from collections.abc import Iterator

import numpy as np

from airmean.channel import timing
from airmean.core.network import Trace
from airmean.core.units import Bools, Floats, Ints, to_db
from airmean.experiment.results import LinkHistory, Outage
from airmean.experiment.stage import Stage
from airmean.files.record.reader import RunRecord, last_span
from airmean.planning.bias import clearly_heard

TRACE_FILE = "trace.csv.gz"

_SHOWN_LINKS = 4
_BURST = 10.0  # Times the floor of a node's noise.
_FLOOR_PERCENTILE = 5
_OWN_NOISE = 0.01  # Strong senders raise the noise too, but by under this share of their energy.
_DEAD = 0.01  # Of a link's sounded gain. People who walk by do not take so much for long.
_DEAD_MEASUREMENTS = 4  # In a row.
_SURE = 3.0  # Standard deviations of a measurement.
_MEASURABLE = 0.1  # Only a link whose margin of error is under this share can be seen to die.
_DEAD_DB = -80.0  # What a trace adds to a dead link's sounded gain.
_MISSING = 0.85  # The share of a node's power that must be gone, where only totals are measured.
_OTHERS_MISSING = 0.3  # The most that the other nodes' power may fall short meanwhile.
_CONVINCING = 30.0  # The squared error that its loss explains, over what is left in one total.


def link_history(record: RunRecord) -> LinkHistory | None:
    """Sum up the links and the noise; None if the record holds no measurement of them."""
    if record.waveform is None or not record.rounds_done:
        return None
    gain_db = _heard_db(record)
    listeners, senders = np.nonzero(np.isfinite(gain_db).sum(axis=0) > 1)
    series = gain_db[:, listeners, senders]
    by_movement = np.argsort(np.nanstd(series, axis=0))
    ranks = np.linspace(0, len(senders) - 1, min(_SHOWN_LINKS, len(senders))).round()
    shown = by_movement[ranks.astype(int)]
    present = np.isfinite(record.noise_mw).any(axis=0)
    noise_mw = record.noise_mw[:, present]
    energy_mw = record.energy_mw[:, present].reshape(*noise_mw.shape, -1).mean(axis=2)
    bursts = noise_mw > _BURST * np.nanpercentile(noise_mw, _FLOOR_PERCENTILE, axis=0)
    bursts &= noise_mw > _OWN_NOISE * energy_mw
    return LinkHistory(
        movement_db=_last(record.link_movement_db),
        bias=_last(record.bias),
        burst_share=float(bursts.sum() / max(np.isfinite(noise_mw).sum(), 1)),
        rounds=record.rounds,
        names=tuple((record.nodes[senders[at]], record.nodes[listeners[at]]) for at in shown),
        gain_db=series[:, shown],
        bias_curve=record.bias,
        explained_shift=_explained_shift(record),
        outages=_outages(record),
    )


def _outages(record: RunRecord) -> tuple[Outage, ...]:
    """List the dead links. Where all of a node's links died, name its transmitter or receiver."""
    if not np.isfinite(record.gain).any():
        return tuple(_outages_from_totals(record))
    measurable, spans = _dead_spans(record)
    dead = np.zeros(measurable.shape[1:], dtype=bool)
    for link in spans:
        dead[link] = True
    alive = measurable.any(axis=0) & ~dead
    found: dict[tuple[str | None, str | None], list[tuple[int, float]]] = {}
    for (listener, sender), rows in spans.items():
        ends: tuple[str | None, str | None] = record.nodes[sender], record.nodes[listener]
        if not alive[:, sender].any():
            ends = ends[0], None
        elif not alive[listener].any():
            ends = None, ends[1]
        recovered = measurable[rows[-1] + 1 :, listener, sender].any()
        last = float(record.rounds[rows[-1]]) if recovered else np.inf
        found.setdefault(ends, []).append((int(record.rounds[rows[0]]), last))
    outages = []
    for (sender_name, listener_name), times in found.items():
        last = max(last for _, last in times)
        last_round = None if last == np.inf else int(last)
        outages.append(Outage(sender_name, listener_name, min(times)[0], last_round))
    return tuple(outages)


def _dead_spans(record: RunRecord) -> tuple[Bools, dict[tuple[int, int], Ints]]:
    """Give where a link's death would show, and each (listener, sender)'s longest dead stretch."""
    assert record.sounding is not None
    sounded, margin = record.sounding.network.gain, _SURE * np.sqrt(record.gain_variance)
    measurable = np.isfinite(record.gain) & (margin < _MEASURABLE * sounded)
    unheard = measurable & (record.gain < _DEAD * sounded + margin)
    spans = {}
    for listener, sender in np.argwhere(unheard.sum(axis=0) >= _DEAD_MEASUREMENTS).tolist():
        rows = np.flatnonzero(measurable[:, listener, sender])
        edges = np.diff(unheard[rows, listener, sender], prepend=False, append=False)
        first, stop = max(np.flatnonzero(edges).reshape(-1, 2), key=lambda ends: ends[1] - ends[0])
        if stop - first >= _DEAD_MEASUREMENTS:
            spans[listener, sender] = rows[first:stop]
    return measurable, spans


def _outages_from_totals(record: RunRecord) -> Iterator[Outage]:
    """Find a node whose part of the listeners' total energy is missing from some round on.

    It takes a rule that sends all of its power in every round, as the paper's does. So one with
    tables of its own is left alone, and the other nodes' energy must be there.
    """
    assert record.sounding is not None
    stage, rows, columns = last_span(record)
    rounds, nodes = record.rounds[rows], stage.plan.nodes
    if stage.plan.halves is not None or stage.plan.tables or not len(rounds):
        return
    gain = record.sounding.network.select(nodes).gain
    parts = _apart(record, stage, rounds) * gain * stage.plan.alpha
    energy_mw = record.energy_mw[rows, columns].reshape(len(rounds), len(nodes), -1)
    noise_mw, expected_mw = record.noise_mw[rows, columns], parts.sum(axis=2)
    clear = expected_mw > noise_mw / _MEASURABLE
    expected_mw = np.where(clear, expected_mw, np.inf)
    missing = clear - 2 * (energy_mw.mean(axis=2) - noise_mw) / expected_mw
    if not clear.any() or np.median(missing[clear]) > _MISSING:
        return
    for at, name in enumerate(nodes):
        as_sender, as_listener = parts[..., at] / expected_mw, clear * (np.arange(len(nodes)) == at)
        for sender, listener, part in (name, None, as_sender), (None, name, as_listener):
            gains = np.cumsum((missing**2 - (missing - part) ** 2).sum(axis=1)[::-1])[::-1]
            first = len(gains) - 1 - int(gains[::-1].argmax())
            gone, left = part[first:], (missing - part)[first:]
            whole = np.sum(gone * missing[first:]) > _MISSING * np.sum(gone**2)
            lasting = len(gone) > _DEAD_MEASUREMENTS
            alone = left.sum() < _OTHERS_MISSING * clear[first:].sum()
            if whole and lasting and alone and gains[first] > _CONVINCING * np.mean(left**2):
                yield Outage(sender, listener, int(rounds[first]), None)


def _explained_shift(record: RunRecord) -> float | None:
    """Give how far the measured links took the mean in the direction in which it went.

    A round of ``mean`` moves it by zeta times each node's estimate times the excess of the weight
    that others give that node over the weight that it gives them. The pull eta takes some back.
    """
    assert record.start is not None and record.sounding is not None
    stage, rows, columns = last_span(record)
    plan, rounds = stage.plan, record.rounds[rows]
    whole = len(rounds) == stage.step(record.rounds_done) > 0
    if not whole or _last(record.bias) is None or record.readings is not None:
        return None
    before = first = record.start.first_estimates(plan.nodes)
    gain, shift = record.sounding.network.select(plan.nodes).gain, np.zeros(first.shape[1])
    for index, apart in enumerate(_apart(record, stage, rounds)):
        row = rows.start + index
        measured = record.gain[row][np.ix_(columns, columns)]
        gain = np.where(np.isnan(measured), gain, measured)
        weights = apart * gain * np.outer(record.gamma[row, columns], plan.alpha) / stage.share
        excess = weights.sum(axis=0) - weights.sum(axis=1)
        shift += plan.zeta[index] * excess @ before / len(first) - plan.eta[index] * shift
        before = record.values[row, columns].reshape(first.shape)
    moved = (before - first).mean(axis=0)
    explained = np.clip(shift @ moved / (moved @ moved or 1.0), 0, 1)
    return float(explained * np.sqrt(np.mean(moved**2)))


def _apart(record: RunRecord, stage: Stage, rounds: Ints) -> Bools:
    """Give (rounds, listener, sender) whether two nodes were in different halves."""
    seed = record.experiment.seed
    halves = np.array([stage.plan.halves_in(stage.step(t), seed=seed) for t in rounds.tolist()])
    return np.asarray(halves[:, :, None] != halves[:, None, :])


def trace_of(record: RunRecord) -> Trace | None:
    """Give the sounded gains, then each round's, on the room's clock; None if none was heard.

    A link holds its sounded gain until the sounding ends, and its last one until the run does. So
    a replay finds the same sounding, and does not outlast the trace. A link that died, and
    so could not be measured, is written as far below the noise.
    """
    if record.sounding is None:
        return None
    nodes, sounded, gain_db = len(record.nodes), record.sounding.network.gain, _heard_db(record)
    for (listener, sender), dead in _dead_spans(record)[1].items():
        gain_db[dead, listener, sender] = to_db(sounded[listener, sender]) + _DEAD_DB
    rows, listeners, senders = np.nonzero(np.isfinite(gain_db))
    if not len(rows):
        return None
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
    levels_db = np.concatenate([sounded_db, sounded_db, last_db, gain_db[rows, listeners, senders]])
    return Trace(
        record.nodes,
        time_s[order].round(4),
        np.concatenate([*[linked[1]] * 3, senders])[order],
        np.concatenate([*[linked[0]] * 3, listeners])[order],
        levels_db[order].round(4),
    )


def _heard_db(record: RunRecord) -> Floats:
    """Give (rounds, listener, sender) the sounded links' gains where they stood clear of noise."""
    heard = clearly_heard(record.gain, record.gain_variance)
    if record.sounding is not None:
        heard &= record.sounding.network.gain > 0
    return to_db(np.where(heard, record.gain, np.nan))


def _last(figures: Floats) -> float | None:
    return None if np.isnan(figures[-1]) else float(figures[-1])
