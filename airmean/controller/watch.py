"""Telling whoever watches a run how it stands."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from airmean.controller.team import Team
from airmean.core.metrics import consensus_error
from airmean.model.orders import Reading
from airmean.model.stage import Stage, Start
from airmean.model.status import NodeStatus, RoundStatus
from airmean.protocol import wire

_PACE_ROUNDS = 100


class Watch:
    """Turns a run's progress into statuses.

    Attributes:
        values: (nodes,) where the nodes of this stage stand, in the user's units.
    """

    def __init__(
        self, team: Team, on_status: Callable[[RoundStatus], None] | None, *, rounds: int
    ) -> None:
        self.values = np.zeros(0)
        self._team, self._on_status, self._rounds = team, on_status, rounds
        self._nodes: tuple[str, ...] = ()
        self._last_values: dict[str, float] = {}
        self._target_mean = 0.0
        self._snr_db: dict[str, float] = {}
        self._durations_s: deque[float] = deque(maxlen=_PACE_ROUNDS)

    def begin(self, start: Start, nodes: tuple[str, ...]) -> None:
        """Follow these nodes from their starting values."""
        self._nodes, self.values = nodes, start.of(nodes)
        self._last_values = start.values | self._last_values
        self._target_mean = float(self.values.mean())

    def round_done(
        self, results: Sequence[wire.Concluded], stage: Stage, duration_s: float
    ) -> None:
        """Show a round that has been committed."""
        self._durations_s.append(duration_s)
        for name, result, noise_mw in zip(self._nodes, results, stage.noise_mw, strict=True):
            self._snr_db[name] = Reading(result.energy_mw, result.peak).snr_db(noise_mw)
        self.show(None)

    def show(self, note: str | None) -> None:
        """Show how things stand, with what the run is doing if that is not rounds."""
        if self._on_status is None or not self._nodes:
            return
        team, unheard_s = self._team, self._team.hub.unheard_s()
        self._last_values.update(zip(self._nodes, self.values.tolist(), strict=True))
        nodes = tuple(
            NodeStatus(
                name,
                value,
                snr_db=self._snr_db.get(name),
                clipped=team.clipped[name],
                last_contact_s=unheard_s.get(name, 0.0),
                lost=name not in team.nodes,
            )
            for name, value in self._last_values.items()
        )
        ce = float(consensus_error(self.values, self._target_mean))
        pace = len(self._durations_s) / sum(self._durations_s) if self._durations_s else 0.0
        self._on_status(
            RoundStatus(team.rounds_done, self._rounds, nodes, ce, self._target_mean, pace, note)
        )
