"""The links that a run's listeners measured: in brief for its results, and whole as a trace."""

import numpy as np

from airmean.core import timing
from airmean.core.bias import clearly_heard
from airmean.core.trace import Trace
from airmean.core.types import Floats
from airmean.core.units import to_db
from airmean.files.record.reader import RunRecord
from airmean.model.results import LinkHistory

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
