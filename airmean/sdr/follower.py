"""The controller's side of following the links, the crystals and the levels during a run."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.types import Bools, Floats
from airmean.errors import RunError
from airmean.model.orders import Calibration, Hearing, Turn
from airmean.model.sounding import Sounding
from airmean.model.waveform import Waveform
from airmean.sdr.barriers import Ask, Barriers
from airmean.sdr.crystals import Crystals, find_offsets
from airmean.sdr.energies import measures_links
from airmean.sdr.headroom import Headroom
from airmean.sdr.layout import layout_of
from airmean.sdr.tone_plan import max_power_mw


class Steering:
    """Keeps each node's frequency offset and RX gain up to date, from what listeners report."""

    def __init__(
        self, calibrations: Sequence[Calibration], waveform: Waveform, *, may_rise: bool
    ) -> None:
        self._sounded, self._layout = calibrations, layout_of(waveform)
        self._headrooms = [Headroom(each.rx_gain_db, may_rise=may_rise) for each in calibrations]
        self.start_from(np.array([each.offset_hz for each in calibrations]))

    def start_from(self, offsets_hz: Floats) -> None:
        """Take offsets that were measured afresh."""
        self._crystals = Crystals(offsets_hz, self._layout.waveform.signal.bin_hz)

    @property
    def calibrations(self) -> list[Calibration]:
        """Each node's settings for the next round."""
        offsets_hz = self._crystals.offsets_hz.tolist()
        return [
            replace(sounded, rx_gain_db=headroom.gain_db, offset_hz=hz)
            for sounded, headroom, hz in zip(
                self._sounded, self._headrooms, offsets_hz, strict=True
            )
        ]

    def follow(self, reports: Mapping[int, Hearing], mixes: Mapping[int, Floats]) -> None:
        """Take in some listeners' reports, and each sender's share in each of their figures."""
        for row, report in reports.items():
            if (
                not len(mixes[row])
                == len(report.power_mw)
                == len(report.error_mw)
                == len(report.offset_hz)
            ):
                raise RunError(
                    f"a node reported on {len(report.power_mw)} senders in place of "
                    f"{len(mixes[row])}; install the same airmean on every host"
                )
            width_hz = self._layout.width_hz / len(report.power_mw)
            self._crystals.note(row, mixes[row], report, width_hz)
            self._headrooms[row].follow(report)
        self._crystals.advance()


class Follower:
    """Turns each round's reports into that round's gains, and the next round's calibrations.

    Args:
        sounding: Of the nodes that take part, in their order.
        live: Whether the weights follow the gains, so that an RX gain may change freely.
    """

    def __init__(self, sounding: Sounding, waveform: Waveform, *, live: bool) -> None:
        self._sounding, self._waveform = sounding, waveform
        self._sounded_gain = np.array(sounding.gain)
        self._steering = Steering(sounding.calibrations, waveform, may_rise=live)

    @property
    def calibrations(self) -> list[Calibration]:
        """Each node's settings for the next round."""
        return self._steering.calibrations

    def turn(self, round_number: int, slot: int, sending: Bools | Sequence[bool]) -> Turn:
        """Describe a slot in which these nodes send, for its senders and listeners alike."""
        rows = np.flatnonzero(sending)
        return Turn(round_number, slot, tuple(self._sounding.calibrations[r].index for r in rows))

    def retune(self, ask: Ask) -> None:
        """Find the crystals again after a pause, and leave each node calibrated and not sending."""
        barriers = Barriers(ask, self._sounding.nodes)
        barriers.tell(dict(enumerate(self.calibrations)))
        power_mw = min(self._sounding.power_mw, max_power_mw(self._waveform))
        guess_hz = np.array([each.offset_hz for each in self.calibrations])
        self._steering.start_from(find_offsets(barriers, power_mw, guess_hz))
        barriers.tell(dict(enumerate(self.calibrations)))

    def observe(
        self,
        reports: Sequence[Hearing],
        sent_mw: Sequence[float] | Floats,
        halves: Bools | Sequence[bool],
    ) -> tuple[Floats, Floats]:
        """Take in one round.

        Args:
            reports: Each node's, as a listener.
            sent_mw: (nodes,) the power that each used, as a sender.
            halves: (nodes,) True for those that sent first.

        Returns:
            (listener, sender) the gains and their variances. Both are NaN where nothing was
            measured: within a half, from a silent sender, and where tones were shared. A weak
            link's gain may be slightly negative, since the noise is taken off.
        """
        first, sent = np.asarray(halves, dtype=bool), np.asarray(sent_mw, dtype=float)
        each_node, layout = np.eye(len(first)), layout_of(self._waveform)
        senders = {half: np.flatnonzero(first != half) for half in (False, True)}
        apart = {half: measures_links(layout, len(rows)) for half, rows in senders.items()}
        mixes = {}
        for row, half in enumerate(first.tolist()):
            if apart[half]:
                mixes[row] = each_node[senders[half]]
            else:
                arriving_mw = (self._sounded_gain[row] * sent + 1e-300) * (first != half)
                mixes[row] = arriving_mw[None] / arriving_mw.sum()
        self._steering.follow(dict(enumerate(reports)), mixes)

        power_mw, error_mw = np.full((2, len(first), len(first)), np.nan)
        for row, (half, report) in enumerate(zip(first.tolist(), reports, strict=True)):
            if apart[half]:
                power_mw[row, senders[half]] = report.power_mw
                error_mw[row, senders[half]] = report.error_mw
        sent = np.where(sent > 0, sent, np.nan)
        return power_mw / sent, (error_mw / sent) ** 2
