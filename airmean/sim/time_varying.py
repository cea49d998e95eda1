"""What changes around a simulated bench once it has been sounded."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from airmean.channel.bench import SOUNDING_LOOKS
from airmean.channel.room import Room, burst_dbm_in
from airmean.channel.timing import first_round_s, sounding_s
from airmean.core.units import Floats
from airmean.sdr.levels import tx_gain_for

_SAMPLED_ROUNDS, _SAMPLED_GAINS = 300, 1_000_000
_FEWEST_SAMPLED = 8  # However short the run, the movement takes some rounds to show.
_ROOM_STREAM = 106


@dataclass(frozen=True, eq=False)
class TimeVaryingChannel:
    """A room, and what the radios in it take in of it.

    Attributes:
        sounding_mw: The power at which the sounding was sent.
        band_hz: The width in which noise is quoted.
        capture_s: The length of one capture.
    """

    room: Room
    sounding_mw: float
    band_hz: float
    capture_s: float

    def realization(self, index: int) -> "TimeVaryingChannel":
        """Give another room of the same kind. The first is the software air's for this seed."""
        if index == 0:
            return self
        rng = np.random.default_rng([self.room.seed, _ROOM_STREAM, index])
        return replace(self, room=replace(self.room, seed=int(rng.integers(2**63))))

    @cached_property
    def sounded_change(self) -> Floats:
        """(listener, sender) the gains that a sounding finds, over the links' means."""
        shares = (np.arange(SOUNDING_LOOKS) + 0.5) / SOUNDING_LOOKS
        change = self.room.change(shares * sounding_s(self.room.network.size)).mean(axis=0)
        return np.where(change > 0, change, 1.0)

    def change(self, time_s: Floats, alpha: Floats) -> Floats:
        """Give (times, listener, sender) the gains over the sounded ones, at these powers."""
        in_rounds = self.room.tx_step_error([tx_gain_for(mw) for mw in alpha.tolist()])
        in_sounding = self.room.tx_step_error(tx_gain_for(self.sounding_mw))
        return self.room.change(time_s) * (in_rounds / in_sounding / self.sounded_change)

    def figures(self, round_s: float, rounds: int) -> dict[str, float]:
        """Sum the room up for planning, as a sounding would, in the fields of ``BenchModel``."""
        room, model, nodes = self.room, self.room.model, self.room.network.size
        figures = {"sounding_mw": self.sounding_mw / 2, "level_error_db": room.level_error_db}
        if model.burst_share:
            level_dbm = burst_dbm_in(model.burst_dbm, self.band_hz)
            figures |= {"burst_share": model.burst_share, "burst_dbm": level_dbm}
        if room.moves:
            count = max(min(rounds, _SAMPLED_ROUNDS, _SAMPLED_GAINS // nodes**2), _FEWEST_SAMPLED)
            seen = room.statistics(first_round_s(nodes) + round_s * np.arange(count))
            figures |= {
                key: getattr(seen, key) for key in ("movement_db", "movement_s", "reciprocity")
            }
        return figures

    def burst_mw(self, start_s: Floats) -> Floats:
        """Give (*times, listener) the interference in captures that begin at these times."""
        return self.room.wifi.mean_mw_per_hz(start_s, self.capture_s) * self.band_hz
