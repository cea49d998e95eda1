"""Following the crystals, the receivers' headroom and the links during a run."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.units import Bools, Floats, Ints
from airmean.errors import RunError
from airmean.planning.live_weights import Totals
from airmean.sdr import commands
from airmean.sdr.commands import Ask, Barriers, Calibration, MeasurementReport, SlotAssignment
from airmean.sdr.energies import measures_links
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.subcarriers import subcarrier_map
from airmean.sdr.tone_plan import max_power_mw

PEAK = 0.45
"""The fraction of full scale to aim for. It leaves 7 dB for links that rise."""

_TOO_HIGH, _TOO_LOW = 0.7, 0.1  # Peaks at which the RX gain leaves the sounded one.
_ROUNDS_TO_RETURN, _ROUNDS_TO_RISE = 4, 32
_WHOLE_POWER = 1e-3  # A sender within this of its alpha has sent all of it.
_CLEAR_SIGMAS = 5  # A weaker power says nothing of its sender's frequency.
_OVER_BACKGROUND = 4.0  # A probe must be so much stronger than any line heard without one.
_LEAST_PROBES = 2  # A second one halves the error's variance.
_RIDGE = 0.02  # Holds still a node that a round says little about.
# A second-order loop: the parts of an error that go to the offset and to its rate of change.
_PULL, _LEARN = 0.6, 0.15
_FORGET = 0.99  # Of that rate in a round, since a crystal warms ever more slowly.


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
            mixes: (the report's figures, nodes) each sender's part in each figure. Where tones
                are shared, a listener hears their mean frequency, weighted by their powers.
            width_hz: The band over which each figure was taken.
        """
        power_mw, error_mw = np.array(report.power_mw), np.array(report.error_mw)
        clear = power_mw > _CLEAR_SIGMAS * error_mw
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
        """Take in some listeners' reports, and each sender's part in each of their figures."""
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
        alpha_mw: (nodes,) the plan's powers, which set those of the pilots.
    """

    def __init__(
        self, sounding: Sounding, waveform: Waveform, *, live: bool, alpha_mw: Floats | None = None
    ) -> None:
        self._sounding, self._waveform, self._alpha_mw = sounding, waveform, alpha_mw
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
            measured: within a half, from a silent sender, and on shared tones from one with no
            pilot. A weak link's gain may be slightly negative, since the noise is taken off.
        """
        first, sent = np.asarray(halves, dtype=bool), np.asarray(sent_mw, dtype=float)
        each_node, mixes = np.eye(len(first)), {}
        measured = [
            self._measured(report, first != half)
            for report, half in zip(reports, first, strict=True)
        ]
        for row, senders in enumerate(measured):
            if senders is None:
                arriving_mw = (self._sounded_gain[row] * sent + 1e-300) * (first != first[row])
                mixes[row] = arriving_mw[None] / arriving_mw.sum()
            else:
                mixes[row] = each_node[senders]
        self._steering.follow(dict(enumerate(reports)), mixes)

        power_mw, error_mw = np.full((2, len(first), len(first)), np.nan)
        for row, (senders, report) in enumerate(zip(measured, reports, strict=True)):
            if senders is not None:
                power_mw[row, senders], error_mw[row, senders] = report.power_mw, report.error_mw
        if self._waveform.pilots and self._alpha_mw is not None:
            sent = self._alpha_mw
        sent = np.where(sent > 0, sent, np.nan)
        return power_mw / sent, (error_mw / sent) ** 2

    def totals(
        self, reports: Sequence[MeasurementReport], sent_mw: Sequence[float] | Floats
    ) -> Totals | None:
        """Give what each listener heard of all its senders, if that says more than the pilots.

        It does not if a rule sent less than its whole power.
        """
        waveform, alpha_mw = self._waveform, self._alpha_mw
        if not waveform.pilots or alpha_mw is None:
            return None
        total_mw = np.array([report.total_mw for report in reports])
        from_noise = np.array([np.square(report.error_mw).mean() for report in reports])
        from_beats = total_mw**2 / (4 * waveform.bins * waveform.size)  # Two slots of two cells.
        whole = np.allclose(sent_mw, alpha_mw, rtol=_WHOLE_POWER, atol=0)
        return Totals(
            total_mw, from_noise + from_beats if whole else np.full_like(total_mw, np.inf)
        )

    def _measured(self, report: MeasurementReport, sending: Bools) -> Ints | None:
        """Give the rows of the senders that a report has figures of; None if it has one for all."""
        senders, subcarriers = np.flatnonzero(sending), subcarrier_map(self._waveform)
        if not measures_links(subcarriers, len(senders)):
            return None
        if self._waveform.pilots:
            return senders[[position for position in report.pilots if position < len(senders)]]
        return senders
