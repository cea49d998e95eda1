"""Following the crystals, the receivers' headroom and the links during a run."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.units import Bools, Floats
from airmean.errors import RunError
from airmean.sdr import commands
from airmean.sdr.commands import Ask, Barriers, Calibration, MeasurementReport, SlotAssignment
from airmean.sdr.energies import measures_links
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.subcarriers import subcarrier_map
from airmean.sdr.tone_plan import max_power_mw

_OVER_BACKGROUND = 4.0
_LEAST_PROBES = 2
_RIDGE = 0.02  # Holds still a node that a round says little about.
# A second-order loop: the shares of an error that go to the offset and to its rate of change.
_PULL, _LEARN = 0.6, 0.15
_FORGET = 0.99


def find_offsets(barriers: Barriers, power_mw: float, guess_hz: Floats) -> Floats:
    """Measure (nodes,) offsets. Only differences show, so their mean stays that of the guess.

    One node's probe ties all that hear it together, so a few probes serve a whole bench.
    """
    rows = barriers.rows
    # A receiver's own spur, or a stranger's carrier, would pass for every probe that is absent.
    background = barriers.query(dict.fromkeys(rows, commands.FindProbe()), commands.Probe)
    group, waiting = np.arange(len(rows)), list(rows)
    links: list[tuple[int, int, float]] = []
    while waiting and (np.ptp(group) or len(rows) - len(waiting) < _LEAST_PROBES):
        sender = min(waiting, key=lambda row: int((group == group[row]).sum()))
        waiting.remove(sender)
        barriers.switch({sender: commands.SendProbe(power_mw)})
        listeners = {row: commands.FindProbe() for row in rows if row != sender}
        for row, probe in barriers.query(listeners, commands.Probe).items():
            if probe.power_mw > _OVER_BACKGROUND * background[row].power_mw:
                links.append((row, sender, probe.offset_hz))
                group[group == group[row]] = group[sender]
    barriers.switch({})
    differences = np.zeros((len(links), len(rows)))
    for equation, (listener, sender, _) in zip(differences, links, strict=True):
        equation[[listener, sender]] = -1, 1
    errors_hz = np.array([hz for _, _, hz in links]) - differences @ guess_hz
    return np.asarray(guess_hz + np.linalg.lstsq(differences, errors_hz)[0])


class CfoTracker:
    """Follows the offsets from where listeners heard the tones.

    Attributes:
        offsets_hz: (nodes,) as expected for the next round.
    """

    def __init__(self, offsets_hz: Sequence[float] | Floats, bin_hz: float) -> None:
        self.offsets_hz = np.array(offsets_hz, dtype=float)
        self._bin_hz = bin_hz
        self._rate_hz = np.zeros(len(offsets_hz))
        self._normal = np.zeros((len(offsets_hz),) * 2)
        self._right_hz = np.zeros(len(offsets_hz))

    def note(
        self, listener: int, mixes: Floats, report: commands.MeasurementReport, width_hz: float
    ) -> None:
        """Take in what one listener heard.

        Args:
            mixes: (the report's figures, nodes) each sender's share in each figure. Where tones
                are shared, a listener hears their mean frequency, weighted by their powers.
            width_hz: The band over which each figure was taken.
        """
        power_mw, error_mw = np.array(report.power_mw), np.array(report.error_mw)
        clear = power_mw > 5 * error_mw
        blur = error_mw[clear] / power_mw[clear] * (width_hz / self._bin_hz)
        weights = 1 / (1 + blur**2)
        equations = mixes[clear].copy()
        equations[:, listener] -= 1
        self._normal += equations.T @ (weights[:, None] * equations)
        self._right_hz += equations.T @ (weights * np.array(report.offset_hz)[clear])

    def advance(self) -> None:
        """Correct the offsets by all that was noted, and move on by one round."""
        ridge = _RIDGE * np.eye(len(self._right_hz))
        errors_hz = np.linalg.solve(self._normal + ridge, self._right_hz)
        self._rate_hz = _FORGET * self._rate_hz + _LEARN * errors_hz
        self.offsets_hz = self.offsets_hz + _PULL * errors_hz + self._rate_hz
        self._normal[:], self._right_hz[:] = 0, 0


PEAK = 0.45
"""The share of full scale to aim for. It leaves 7 dB for links that rise."""

_TOO_HIGH, _TOO_LOW = 0.7, 0.1
_ROUNDS_TO_RETURN, _ROUNDS_TO_RISE = 4, 32


class Headroom:
    """One receiver's gain. Its steps are not exact, so it keeps to the sounded one while it can.

    Args:
        may_rise: Whether it may pass the sounded gain, as only live weights can make up for.
    """

    def __init__(self, sounded_db: int, *, may_rise: bool) -> None:
        self.gain_db = self._sounded_db = sounded_db
        self._may_rise = may_rise
        self._peaks_db: deque[float] = deque(maxlen=_ROUNDS_TO_RISE)  # As if at a gain of 0 dB.

    def follow(self, report: MeasurementReport) -> None:
        """Choose the gain for the next round."""
        gain_db = report.rx_gain_db
        self._peaks_db.append(_db(report.peak) - gain_db)
        peaks_db = list(self._peaks_db)
        recent_db = math.floor(_db(PEAK) - max(peaks_db[-_ROUNDS_TO_RETURN:]))
        if report.peak > _TOO_HIGH:
            gain_db = recent_db
        elif gain_db < self._sounded_db and recent_db > gain_db + 1:
            gain_db = min(recent_db, self._sounded_db)
        elif (
            self._may_rise
            and len(peaks_db) == _ROUNDS_TO_RISE
            and max(peaks_db) + gain_db < _db(_TOO_LOW)
        ):
            gain_db = math.floor(_db(PEAK / 2) - max(peaks_db))
        self.gain_db = min(max(gain_db, -100), 100)


def _db(peak: float) -> float:
    return 20 * math.log10(max(peak, 1e-4))


class Steering:
    """Keeps each node's frequency offset and RX gain up to date, from what listeners report."""

    def __init__(
        self, calibrations: Sequence[Calibration], waveform: Waveform, *, may_rise: bool
    ) -> None:
        self._sounded, self._subcarriers = calibrations, subcarrier_map(waveform)
        self._headrooms = [Headroom(each.rx_gain_db, may_rise=may_rise) for each in calibrations]
        self.start_from(np.array([each.offset_hz for each in calibrations]))

    def start_from(self, offsets_hz: Floats) -> None:
        """Take offsets that were measured afresh."""
        self._cfo = CfoTracker(offsets_hz, self._subcarriers.waveform.signal.bin_hz)

    @property
    def calibrations(self) -> list[Calibration]:
        """Each node's settings for the next round."""
        offsets_hz = self._cfo.offsets_hz.tolist()
        return [
            replace(sounded, rx_gain_db=headroom.gain_db, offset_hz=hz)
            for sounded, headroom, hz in zip(
                self._sounded, self._headrooms, offsets_hz, strict=True
            )
        ]

    def follow(self, reports: Mapping[int, MeasurementReport], mixes: Mapping[int, Floats]) -> None:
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
            width_hz = self._subcarriers.width_hz / len(report.power_mw)
            self._cfo.note(row, mixes[row], report, width_hz)
            self._headrooms[row].follow(report)
        self._cfo.advance()


class LinkTracker:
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

    def assignment(
        self, round_number: int, slot: int, sending: Bools | Sequence[bool]
    ) -> SlotAssignment:
        """Describe a slot in which these nodes send, for its senders and listeners alike."""
        rows = np.flatnonzero(sending)
        return SlotAssignment(
            round_number, slot, tuple(self._sounding.calibrations[r].index for r in rows)
        )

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
        reports: Sequence[MeasurementReport],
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
        each_node, subcarriers = np.eye(len(first)), subcarrier_map(self._waveform)
        senders = {half: np.flatnonzero(first != half) for half in (False, True)}
        apart = {half: measures_links(subcarriers, len(rows)) for half, rows in senders.items()}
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
