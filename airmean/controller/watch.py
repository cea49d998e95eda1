"""Telling whoever watches a run how it stands."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from airmean.controller.pool import NodePool
from airmean.core.metrics import errors_of
from airmean.experiment.results import NodeStatus, RoundStatus
from airmean.experiment.stage import Header, Round, Start

_PACE_ROUNDS = 100
_LEAST_SNR = 1e-3


class Watch:
    """Turns a run's progress into statuses."""

    def __init__(
        self,
        pool: NodePool,
        header: Header,
        on_status: Callable[[RoundStatus], None] | None,
        *,
        rounds: int,
    ) -> None:
        self._pool, self._header, self._on_status, self._rounds = pool, header, on_status, rounds
        self._nodes: tuple[str, ...] = ()
        self._values = self._target = np.zeros(0)
        self._first_entries: dict[str, float] = {}
        self._last: Round | None = None
        self._durations_s: deque[float] = deque(maxlen=_PACE_ROUNDS)

    def begin(self, start: Start, nodes: tuple[str, ...], last: Round | None = None) -> None:
        """Follow these nodes, from their starting values or from a round that is done."""
        self._nodes, self._last = nodes, last
        self._values = last.value if last else start.first_estimates(nodes)
        self._target = start.to_average(nodes).mean(axis=0)

    def round_done(self, done: Round) -> None:
        """Show a round that has been committed."""
        self._durations_s.append(done.duration_s)
        self._last, self._values = done, done.value
        self.show(None)

    def show(self, note: str | None) -> None:
        """Show how things stand, with what the run is doing if that is not rounds."""
        if self._on_status is None or not self._nodes:
            return
        ce, rmse = errors_of(self._values, self._target)
        finds_mean, busy_s = self._header.rule.finds_mean, sum(self._durations_s)
        self._on_status(
            RoundStatus(
                round=self._pool.rounds_done,
                rounds=self._rounds,
                nodes=self._node_statuses(),
                ce=float(ce if finds_mean else rmse),
                target_mean=float(self._target[0]),
                rounds_per_second=len(self._durations_s) / busy_s if busy_s else 0.0,
                note=note,
                finds_mean=finds_mean,
                size=len(self._target),
                link_movement_db=self._last.movement_db if self._last else None,
                bias=self._last.bias if self._last else None,
            )
        )

    def _node_statuses(self) -> tuple[NodeStatus, ...]:
        pool, unheard_s = self._pool, self._pool.hub.unheard_s()
        self._first_entries.update(zip(self._nodes, self._values[:, 0].tolist(), strict=True))
        snr_db, scores = {}, {}
        if last := self._last:
            ratio = last.energy_mw.mean(axis=(1, 2)) / np.maximum(last.noise_mw, 1e-300) - 1
            levels_db = (10 * np.log10(np.maximum(ratio, _LEAST_SNR))).tolist()
            snr_db = dict(zip(self._nodes, levels_db, strict=True))
            scores = dict(zip(self._nodes, last.scores, strict=True))
        return tuple(
            NodeStatus(
                name,
                self._first_entries.get(name, math.nan),
                snr_db=snr_db.get(name),
                clipped=pool.clipped[name],
                last_contact_s=unheard_s.get(name, 0.0),
                lost=name not in pool.nodes,
                scores=scores.get(name, {}),
            )
            for name in self._header.lineup.nodes
        )
