"""Telling whoever watches a run how it stands."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Set
from typing import NamedTuple

import numpy as np

from airmean.controller.pool import NodePool
from airmean.core.metrics import errors_of
from airmean.core.units import Floats
from airmean.experiment.results import NodeStatus, RoundStatus, SetProgress
from airmean.experiment.stage import Header, Round, Start, to_value

_PACE_ROUNDS = 100  # The pace that is shown is the mean over so many.
_LEAST_SNR = 1e-3  # What is shown for a node that hears noise alone: -30 dB.


class Viewers(NamedTuple):
    """Who watches a run.

    Attributes:
        on_status: Called after each round, and while the run waits.
        follow: Given each round's line for ``--follow``.
    """

    on_status: Callable[[RoundStatus], None] | None
    follow: Callable[[Mapping[str, object]], None] | None


class Watch:
    """Turns a run's progress into statuses.

    Args:
        rounds: Those planned; 0 for a run with no end.
    """

    def __init__(
        self,
        pool: NodePool,
        header: Header,
        viewers: Viewers,
        rounds: int,
        in_set: SetProgress | None,
    ) -> None:
        self._pool, self._header, self._viewers = pool, header, viewers
        self._rounds, self._in_set = rounds, in_set
        self._nodes: tuple[str, ...] = ()
        self._values = self._target = np.zeros(0)
        self._first_entries: dict[str, float] = {}
        self._quiet: Set[str] = set()
        self._last: Round | None = None
        self._durations_s: deque[float] = deque(maxlen=_PACE_ROUNDS)

    def begin(
        self, start: Start, nodes: tuple[str, ...], target: Floats | None, last: Round | None = None
    ) -> None:
        """Follow these nodes, from their starting values or from a round that is done."""
        self._nodes, self._last, self._values = nodes, None, start.first_estimates(nodes)
        self._target = start.to_average(nodes).mean(axis=0) if target is None else target
        if last is not None:
            self._take(last)

    def round_done(self, done: Round, *, quiet: Set[str]) -> None:
        """Show a round that has been committed, and the nodes whose sensors are quiet."""
        self._durations_s.append(done.duration_s)
        self._quiet = quiet
        self._take(done)
        if self._viewers.follow is not None:
            self._viewers.follow(self._line(done))
        self.show(None)

    def _take(self, done: Round) -> None:
        self._last, self._values = done, done.value
        if done.target is not None:
            self._target = done.target
        elif done.reading is not None and done.reading.shape == done.value.shape:
            self._target = done.reading.mean(axis=0)

    def _line(self, done: Round) -> dict[str, object]:
        """Give the estimates in the order of the nodes, with None for one that is away."""
        estimates = dict(zip(self._nodes, map(to_value, done.value), strict=True))
        nodes = self._header.lineup.nodes
        line = {"round": done.round, "estimates": list(map(estimates.get, nodes)), "nodes": nodes}
        if self._in_set is not None:
            line |= {"scheme": self._in_set.scheme, "repeat": self._in_set.repeat}
        return line

    def show(self, note: str | None) -> None:
        """Show how things stand, with what the run is doing if that is not rounds."""
        if self._viewers.on_status is None or not self._nodes:
            return
        ce, rmse = errors_of(self._values, self._target)
        rule, busy_s = self._header.rule, sum(self._durations_s)
        reading = self._last.reading if self._last else None
        self._viewers.on_status(
            RoundStatus(
                round=self._pool.rounds_done,
                rounds=self._rounds,
                nodes=self._node_statuses(),
                ce=float(ce if rule.judged else rmse),
                target_mean=float(self._target[0]),
                rounds_per_second=len(self._durations_s) / busy_s if busy_s else 0.0,
                note=note,
                finds_mean=rule.finds_mean,
                size=len(self._target),
                link_movement_db=self._last.movement_db if self._last else None,
                bias=self._last.bias if self._last else None,
                has_target=rule.has_target,
                spread=None if reading is None else float(np.sqrt(reading.var(axis=0).mean())),
                in_set=self._in_set,
            )
        )

    def _node_statuses(self) -> tuple[NodeStatus, ...]:
        pool, unheard_s = self._pool, self._pool.hub.unheard_s()
        self._first_entries.update(zip(self._nodes, self._values[:, 0].tolist(), strict=True))
        snr_db, scores, readings = {}, {}, {}
        if last := self._last:
            ratio = last.energy_mw.mean(axis=(1, 2)) / np.maximum(last.noise_mw, 1e-300) - 1
            levels_db = (10 * np.log10(np.maximum(ratio, _LEAST_SNR))).tolist()
            snr_db = dict(zip(self._nodes, levels_db, strict=True))
            scores = dict(zip(self._nodes, last.scores, strict=True))
            if last.reading is not None:
                readings = dict(zip(self._nodes, last.reading[:, 0].tolist(), strict=True))
        return tuple(
            NodeStatus(
                name,
                self._first_entries.get(name, math.nan),
                snr_db=snr_db.get(name),
                clipped=pool.clipped[name],
                last_contact_s=unheard_s.get(name, 0.0),
                lost=name not in pool.nodes,
                scores=scores.get(name, {}),
                reading=readings.get(name),
                quiet=name in self._quiet,
            )
            for name in self._header.lineup.nodes
        )
