"""A sounding's test rounds: pairs of slots with known shares, heard just as a run's are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airmean.core.timing import CAPTURE_GAP_S, slot_s
from airmean.core.types import Floats, Progress
from airmean.model import orders
from airmean.model.orders import Calibration, Turn
from airmean.model.waveform import Waveform
from airmean.sdr.barriers import Barriers
from airmean.sdr.follower import Steering
from airmean.sdr.layout import layout_of
from airmean.sdr.sounding import estimates, groups
from airmean.sdr.sounding.estimates import Trial

_MOST_SAMPLES = 2**15  # That a listener captures in one slot.
_OTHER_POWER = 0.5
_GROUPS_AT_OTHER_POWER = 2


@dataclass(frozen=True, eq=False)
class TestRounds:
    """What the test rounds gave.

    Attributes:
        passes: In turn, a pass with its senders on their places, and the same with them mirrored.
        attenuated: Part of the last such pair's first pass again, at another attenuation.
    """

    passes: list[list[Trial]]
    attenuated: list[Trial]


def run_trials(
    barriers: Barriers,
    waveform: Waveform,
    calibrations: Sequence[Calibration],
    power_mw: float,
    noise_mw: Floats,
    progress: Progress | None,
) -> TestRounds:
    """Let groups send in turn until every link has been tested, and leave all quiet.

    The first pass shows which listeners have weak links, and those then take more captures.
    """
    tester = _Tester(barriers, waveform, calibrations)
    schedule = groups.passes(layout_of(waveform), len(calibrations), calibrations[0].seed)
    turns = sum(map(len, schedule))
    most = min(max(_MOST_SAMPLES // waveform.signal.samples, 1), orders.MAX_CAPTURES)
    passes: list[list[Trial]] = []
    number = 0
    for done, senders in enumerate(schedule, 1):
        plain: list[Trial] = []
        mirrored: list[Trial] = []
        for group in senders:
            number += 1
            plain += tester.test(number, group, power_mw, mirrored=False)
            mirrored += tester.test(number, group, power_mw, mirrored=True)
            if progress:
                progress(number, turns)
        passes += [plain, mirrored]
        if done < len(schedule):
            tests = estimates.series(passes, noise_mw).paired()
            tester.captures = estimates.captures_needed(tests, len(schedule) - 1, most).tolist()
    tester.captures = [1] * len(calibrations)
    last = list(enumerate(schedule[-1], turns - len(schedule[-1]) + 1))[-_GROUPS_AT_OTHER_POWER:]
    attenuated = [
        trial
        for number, group in last
        for trial in tester.test(number, group, power_mw * _OTHER_POWER, mirrored=False)
    ]
    barriers.switch({})
    return TestRounds(passes, attenuated)


class _Tester:
    """Runs pairs of slots, and meanwhile follows the crystals and the levels."""

    def __init__(
        self, barriers: Barriers, waveform: Waveform, calibrations: Sequence[Calibration]
    ) -> None:
        self._barriers, self._slot_s = barriers, slot_s(waveform.signal.samples)
        self._capture_s = CAPTURE_GAP_S + waveform.signal.samples / waveform.signal.sample_rate_hz
        self._time_s = 0.0
        self._steering = Steering(calibrations, waveform, may_rise=False)
        self.captures = [1] * len(calibrations)

    def test(self, number: int, group: list[int], sent_mw: float, *, mirrored: bool) -> list[Trial]:
        barriers, settings, captures = self._barriers, self._steering.calibrations, self.captures
        listeners = sorted(set(barriers.rows).difference(group))

        def start(slot: int) -> dict[int, orders.Order]:
            turn = Turn(number, slot, tuple(group), mirrored)
            barriers.switch({row: orders.SendTest(settings[row], turn, sent_mw) for row in group})
            return {n: orders.MeasureTest(settings[n], turn, captures[n]) for n in listeners}

        barriers.tell(start(0))
        reports = barriers.query(start(1), orders.Tested)
        mixes = dict.fromkeys(reports, np.eye(len(settings))[group])
        self._steering.follow({row: each.hearing for row, each in reports.items()}, mixes)
        further = max(captures[n] for n in listeners) - 1
        self._time_s += 2 * (self._slot_s + further * self._capture_s)
        return [Trial(n, group, sent_mw, captures[n], self._time_s, reports[n]) for n in listeners]
